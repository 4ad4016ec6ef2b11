import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plc.prime import messages as m
from plc.prime.records import RegisteredNode
from tests.support.vectors import vectors

MAC = bytes.fromhex("404022017e7d")
CLOCK = bytes.fromhex("c001c100080000010000ff0200")
MEANINGS = {
    "mlme_get_state": [m.MacGet(0x8101), m.MacGetConfirm(0, 0x8101, b"\x04")],
    "mlme_get_product": [m.MacGet(0x77), m.MacGetConfirm(0, 0x77, b"\x39\x41")],
    "mlme_set_whitelist_on": [m.MacSet(0x8151, b"\x01"), m.MacSetConfirm(0)],
    "mlme_list_get_registered": [
        m.ListGet(0x50),
        m.ListConfirm(0, 0x50, RegisteredNode(MAC, 5, 1, 0xFF, 0, 0).encode()),
        m.ListConfirm(0, 0x50, b""),
    ],
    "cl432_data": [m.DataRequest(1, 16, 1, CLOCK), m.DataConfirm(1, 16, 1, 0), m.DataIndication(16, 1, 0, 1, CLOCK)],
    "cl432_broadcast": [m.DataRequest(0, 1, 0xFFF, CLOCK), m.DataConfirm(0, 1, 0xFFF, 0)],
    "whitelist_add": [m.WhitelistAdd(MAC), m.WhitelistAck(0x5B, 0)],
    "zc_diff": [m.PhaseRequest(MAC), m.RemoteAck(0x59, 0), m.PhaseResponse(MAC, 2000, 667)],
    "pprof_get_enhanced": [m.RemoteListGet(MAC, bytes.fromhex("0e00590a0000")), m.RemoteAck(0x57, 0)],
    "fup_options": [m.UpgradeOptions(1, 0, 1, 60, 32400), m.UpgradeAck(0x40, 0, 0)],
    "fup_data": [m.UpgradeData(1, b"\x01\x02\x03\x04"), m.UpgradeAck(0x42, 0, 1)],
    "plme_get_channel": [m.PhyGet(0x8090, 1), m.PhyGetConfirm(0, 0x8090, b"\x01", 1)],
    "network event: register": [m.NetworkEvent(0, MAC, 0, 5, 0xFF, channel=1)],
    "4-32 join (aabb = two junk bytes)": [m.JoinIndication(b"ABC0012345678", 1, MAC, b"\xaa\xbb", 0)],
    "fup status": [m.UpgradeStatus(1, 300, MAC)],
    "fup version": [m.UpgradeVersion(MAC, b"MCHP", b"M1", b"1.0")],
}


@vectors("usi.json", lambda file: file["prime_exchanges"] + file["prime_indications"])
def test_messages_made_by_the_vendors_code(vector):
    frames = [vector["request"], *vector["replies"]] if "request" in vector else [vector]
    payloads = [bytes.fromhex(frame["payload"]) for frame in frames]
    assert [m.decode(payload) for payload in payloads] == MEANINGS[vector["name"]]
    assert [message.frame().payload for message in MEANINGS[vector["name"]]] == payloads


def test_older_firmware_sends_shorter_messages():
    assert m.decode(bytes.fromhex("4f00404022017e7d000005ff000000")) == m.NetworkEvent(0, MAC, 0, 5, 0xFF)
    assert m.decode(bytes.fromhex("3a01410001404022017e7d01")) == m.JoinIndication(b"A", 1, MAC, bytes(2), 1)


@pytest.mark.parametrize("text", ["", "3b00", "3b000100", "38100100000001000ec001c100080000010000ff020000", "3aff41"])
def test_inner_lengths_must_add_up(text):
    with pytest.raises(m.MessageError):
        m.decode(bytes.fromhex(text))


@given(st.sampled_from([message for group in MEANINGS.values() for message in group]), st.binary(max_size=24))
def test_any_bytes_are_refused_or_decode_to_their_command(example, rest):
    message = example
    with contextlib.suppress(m.MessageError):
        message = m.decode(bytes([example.command]) + rest)
    assert type(message) is type(example)
    assert m.decode(message.frame().payload) == message
