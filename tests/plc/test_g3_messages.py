import contextlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plc.emulator.g3_bootstrap import Size
from plc.g3 import ipv6
from plc.g3 import messages as m
from plc.g3.options import G3Options
from plc.modem import Datagram
from tests.support.vectors import vectors

RAW_LBP = 0x13
EUI = bytes.fromhex("0080e1fffe000001")
SOURCE, DESTINATION = ipv6.link_local(0x781D, 0), ipv6.link_local(0x781D, 1)
GET_CLOCK = Datagram(16, 1, bytes.fromhex("c001c100080000010000ff0200"))
PACKET = ipv6.build_packet(SOURCE, DESTINATION, 61617, 61616, ipv6.wrap(GET_CLOCK))
MEANINGS = {
    "get before initialise": [m.AdpGet(0x080000E3, 1), m.Outcome(1, 0x12)],
    "initialise": [m.Initialise(0), m.Outcome(0, 0x0A)],
    "lbp set psk": [m.LbpSet(2, 0, bytes(range(0, 256, 17))), m.LbpSetConfirm(0, 2, 0)],
    "lbp set gmk": [m.LbpSet(3, 0, bytes(range(16))), m.LbpSetConfirm(0, 3, 0)],
    "mac set short address": [m.MacSet(0x53, 0, bytes(2)), m.MacSetConfirm(0, 0x53, 0)],
    "set route ttl": [m.AdpSet(0x12, 0, (180).to_bytes(2)), m.AdpSetConfirm(0, 0x12, 0)],
    "discovery": [m.Discover(15), m.Beacon(0x1234, 90, 7, 20, 0), m.DiscoverConfirm(0)],
    "network start, then a meter asks to join": [m.Start(0x781D), m.StartConfirm(0), m.JoinRequest(EUI)],
    "assign short address 1": [m.Assign(EUI, 1), m.JoinComplete(EUI, 1)],
    "mac get pan id": [m.MacGet(0x50), m.MacGetConfirm(0, 0x50, 0, b"\x78\x1d")],
    "get route entry": [
        m.AdpGet(0x080000E3, 1),
        m.AdpGetConfirm(0, 0x080000E3, 1, bytes.fromhex("00010002001e20000168")),
    ],
    "route discovery": [m.RouteRequest(1, 8), m.RouteConfirm(0)],
    "path discovery": [
        m.PathRequest(1),
        m.PathConfirm(0, 1, 1, 15, 1, 1, m.Hop(1, 0, 12, 2, 0, 1).encode() + m.Hop(0, 0, 13, 4, 1, 0).encode()),
    ],
    "data (stub echoes the packet)": [
        m.DataRequest(7, True, 0, PACKET),
        m.DataConfirm(0, 7),
        m.DataIndication(120, PACKET),
    ],
    "raw LBP request is refused": [None, m.Outcome(2, RAW_LBP)],
    "kick": [m.Kick(1, EUI)],
}


def payloads(step):
    return [bytes.fromhex(frame["payload"]) for frame in (step["request"], *step["replies"])]


@vectors("usi.json", lambda file: file["g3_harmony_session"])
def test_the_vendors_messages_both_ways(vector):
    for payload, meaning in zip(payloads(vector), MEANINGS[vector["name"]], strict=True):
        assert m.decode(payload) == meaning
        assert meaning is None or meaning.frame().payload == payload


@vectors("usi.json", lambda file: file["g3_harmony_session"])
def test_the_vendors_messages_are_refused_if_cut_short_or_padded(vector):
    for payload in payloads(vector):
        for wrong in [payload + b"\0", *(payload[:end] for end in range(len(payload)))] * (payload[0] != RAW_LBP):
            with pytest.raises(m.MessageError):
                m.decode(wrong)


@vectors("usi.json", lambda file: [each for each in file["framing"] if each["name"].startswith("g3 ")])
def test_the_longest_messages(vector):
    payload = bytes.fromhex(vector["payload"])
    assert m.decode(payload).frame().payload == payload


@vectors("usi.json", lambda file: [file["g3_lbp_eap_psk"]], lambda _: "join")
def test_an_emulated_join_is_as_long_as_a_real_one(vector):
    assert [len(message["hex"]) // 2 for message in vector["messages"]] == [*Size, Size.BARE]


@vectors("usi.json", lambda file: [file["g3_ipv6_example"]], lambda _: "get clock")
def test_the_example_packet(vector):
    assert PACKET.hex() == vector["packet"]
    source, destination, udp = ipv6.parse_packet(PACKET)
    assert [ipv6.short_address(0x781D, address) for address in (source, destination)] == [0, 1]
    assert (udp.source_port, udp.destination_port, ipv6.unwrap(udp.payload)) == (61617, 61616, GET_CLOCK)


@given(st.binary(max_size=60) | st.lists(st.sampled_from(b"\0\xff")).map(bytes))
def test_the_checksum_is_the_ones_complement_sum(payload):
    packet = ipv6.build_packet(SOURCE, ipv6.ALL_NODES, 1, 2, payload)
    covered = packet[8:] + bytes(len(payload) % 2)
    total = sum(struct.unpack(f">{len(covered) // 2}H", covered)) + 8 + len(payload) + 17
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    assert total == 0xFFFF
    assert ipv6.parse_packet(packet).udp.payload == payload


def test_a_checksum_of_zero_is_sent_as_all_ones_and_never_accepted():
    filler = ipv6.build_packet(SOURCE, DESTINATION, 1, 2, bytes(2))[46:48]
    packet = ipv6.build_packet(SOURCE, DESTINATION, 1, 2, filler)
    assert packet[46:48] == b"\xff\xff"
    with pytest.raises(ipv6.PacketError):
        ipv6.parse_packet(packet[:46] + bytes(2) + filler)


def test_a_packet_that_is_cut_short_or_changed_is_refused():
    changed = [PACKET[:n] + bytes([PACKET[n] ^ 0x10]) + PACKET[n + 1 :] for n in (0, 4, 5, *range(8, len(PACKET)))]
    for wrong in changed + [PACKET[:end] for end in range(len(PACKET))]:
        with pytest.raises(ipv6.PacketError):
            ipv6.parse_packet(wrong)


@pytest.mark.parametrize("text", ["", "00010010000100", "0002001000010001aa", "0001001000010002aa"])
def test_what_is_not_a_wrapper_frame(text):
    assert ipv6.unwrap(bytes.fromhex(text)) is None


@pytest.mark.parametrize("kind", [m.AdpGetConfirm, m.MacGetConfirm])
def test_a_get_that_fails_may_state_a_length_and_have_no_value(kind):
    def confirm(status):
        return m.decode(bytes([kind.command, status]) + bytes.fromhex("08000002 0007 13"))

    assert confirm(0xF9) == kind(0xF9, 0x08000002, 7, b"")
    with pytest.raises(m.MessageError):
        confirm(0)


@given(st.integers(0, 0x4A), st.binary(max_size=30))
def test_any_bytes_give_a_message_or_a_message_error(command, rest):
    with contextlib.suppress(m.MessageError):
        message = m.decode(bytes([command]) + rest)
        assert message is None or m.decode(message.frame().payload) == message


@pytest.mark.parametrize("option", [{"pan_id": 0x0100}, {"pan_id": -1}, {"max_hops": 15}, {"tone_mask": b"\xff"}])
def test_an_impossible_option_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        G3Options(**option)
