import asyncio
import os
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.dlms.apdu import encode
from dcu.dlms.data import boolean, enum, octets
from dcu.trace import pcap
from dcu.trace.describing import describe
from dcu.trace.masking import Masker
from tests.support.hes import CLOCK, DISCONNECT, DISPLAY
from tests.support.security import MANAGEMENT, order, setup_of
from tests.support.strategies import damaged, requests, responses_to

APDUS = (requests() | requests().flatmap(responses_to)).map(encode)


async def traced(site, work):
    latest, _ = await order(site, "trace", None, None)
    task, records = asyncio.ensure_future(work), []
    while not task.done() or not records or records[-1]["number"] < latest:
        latest, more = await order(site, "trace", None, latest)
        records += more
    await task
    return records + (await order(site, "trace", None, latest))[1]


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_a_trace_is_decoded_and_tshark_finds_its_checksums_correct(site, plc):
    if not shutil.which("tshark") and not os.environ.get("CI"):
        pytest.skip("tshark is not installed")

    async def work():
        await hes.action(2, DISCONNECT)
        await hes.set(2, DISPLAY, octets("odd"))
        await hes.read(1, CLOCK)

    [meter] = site.build(1)
    hes = await site.start()
    await asyncio.sleep(200)
    records = await traced(site, work())

    assert [record["text"] for record in records if record["meter"] == meter.name][:6] == [
        "AARQ, authentication lls",
        "AARE, accepted",
        "get 1/0-0:42.0.0.255/2",
        f'get response: "{meter.name}"',
        "action 70/0-0:96.3.10.255/1",
        "action response: success",
    ]
    assert site.lab.balancing.name in {record["meter"] for record in records}
    file = site.folder / "trace.pcap"
    file.write_bytes(pcap.HEADER + b"".join(pcap.entry(r["time"], bytes.fromhex(r["packet"])) for r in records))
    assert b"\x80\x08********" in file.read_bytes() and b"\x80\x0830000001" not in file.read_bytes()
    fields = (f"-e{name}" for name in ("udp.checksum.status", "_ws.expert", "ipv6.dst", "udp.dstport", "udp.payload"))
    as_data = "-dudp.port==4059,data", "-dudp.port==61616,data"  # or it guesses at other protocols
    command = ["tshark", "-n", "-r", file, "-o", "udp.check_checksum:TRUE", *as_data, "-T", "fields", *fields]
    lines = [
        line.split("\t")
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    ]
    assert [(status, remark, payload[16:]) for status, remark, _, _, payload in lines] == [
        ("1", "", r["apdu"]) for r in records
    ]
    assert (lines[0][2][:4], lines[0][3]) == (("fe80", "61616") if plc == "g3" else ("fd00", "4059"))


@pytest.mark.parametrize("policy", [0, 1])
async def test_no_secret_is_in_a_trace(site, policy):
    async def work():
        await hes.set(2, "15/0-0:40.0.0/7", octets("hunter22"))
        await hes.set(2, DISPLAY, octets("plain words"), "15/0-0:40.0.0/7", octets("hunter22"))
        await hes.action(2, "15/0-0:40.0.0/2", octets("hunter22" * 200))
        await hes.set(2, DISPLAY, octets("other words"))

    [meter] = site.build(1)
    hes, keys = await site.start(), setup_of(meter).keys
    await hes.set(2, f"{MANAGEMENT}/5", octets(keys.encryption), f"{MANAGEMENT}/7", octets(keys.authentication))
    await hes.set(2, f"{MANAGEMENT}/2", enum(policy), f"{MANAGEMENT}/10", boolean(True))
    await asyncio.sleep(200)
    site.sniffed.clear()
    records = await traced(site, work())

    shown = b"".join(bytes.fromhex(record["apdu"] + record["packet"]) + record["text"].encode() for record in records)
    [request] = [payload for payload in site.sent_to(meter) if payload[0] == 0x60 and b"30000001" in payload]
    secrets = [b"hunter22", b"\x0830000001", *[request.partition(b"\x01\x01\x10")[2][:16]] * policy]
    assert all(
        len(secret) >= 8 and secret in b"".join(site.sent_to(meter)) and secret not in shown for secret in secrets
    )
    assert b"other words" in shown and b"set 15/0-0:40.0.0.255/7, masked" in shown


def test_a_password_that_is_read_is_masked():
    masker = Masker()
    masker.mask(bytes.fromhex("c001c1000f0000280000ff0700"), uplink=False)
    assert masker.mask(b"\xc4\x01\xc1\x00\x09\x01x", uplink=True) == b"\xc4\x01\xc1****"


@given(st.lists(st.tuples(st.one_of(st.binary(max_size=40), APDUS, damaged(APDUS)), st.booleans()), max_size=3))
def test_anything_can_be_traced(messages):
    masker = Masker()
    for raw, uplink in messages:
        masked = masker.mask(raw, uplink=uplink)
        assert len(masked) == len(raw)
        assert describe(masked).isprintable()
