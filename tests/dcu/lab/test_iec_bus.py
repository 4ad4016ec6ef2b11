"""The simulated IEC 62056-21 meter forgives a host none of the usual mistakes."""

import asyncio

import pytest

from dcu.iec21.messages import with_parity, without_parity
from plc.serial_port import open_port


@pytest.mark.parametrize(
    ("mistake", "outcome"),
    [
        (None, "readout"),
        ("no parity", "silence"),
        ("begins fast", "silence"),
        ("acknowledges at once", "garbage"),
        ("does not drain", "garbage"),
        ("switches late", "garbage"),
    ],
)
async def test_a_host_that_cuts_a_corner_gets_no_readout(site, mistake, outcome):
    site.build(0, days=0, iec=1)
    await site.lab.start()
    heard = bytearray()
    async with open_port(str(site.folder / "iec"), 9600 if mistake == "begins fast" else 300, heard.extend) as port:
        port.write((bytes if mistake == "no parity" else with_parity)(b"/?1!\r\n"))
        await asyncio.sleep(0.9)
        assert without_parity(bytes(heard)) == (b"" if outcome == "silence" else b"/LAB5TSNN153\r\n")
        await asyncio.sleep(0 if mistake == "acknowledges at once" else 0.2)
        port.write(with_parity(b"\x06050\r\n"))
        await port.drain({"does not drain": 0.1, "switches late": 0.5}.get(mistake, 0.21))
        await port.set_speed(9600)
        await asyncio.sleep(30)

    is_whole = b"\x02F.F.0(00000000)\r\n" in without_parity(bytes(heard))
    assert ("readout" if is_whole else "garbage" if heard else "silence") == outcome
