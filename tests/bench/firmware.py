"""A firmware campaign for 200 meters that each lose 5 % of the broadcasts, on the simulated lines in virtual time."""

import asyncio
import random
import tempfile
from collections import Counter
from pathlib import Path

from dcu.lab import images
from plc.emulator.line import EVERYONE
from tests.bench.figure import Figure
from tests.support.firmware import BLOCK, NEW, Campaign, alike, lose_broadcasts
from tests.support.site import Site, rare_chores
from tests.support.updates import web_server
from tests.support.virtual_time import VirtualLoop, elapsed_since, monotonic

METERS, SIZE, LOSS = 200, 256 * 1024, 0.05


def account(site):
    """The line's busy time, by the request that each packet is or answers."""
    line, spent, purposes, last = site.lab.line, Counter(), {}, site.lab.line.busy_time

    def tap(packet):
        nonlocal last
        payload = packet.datagram.payload if packet.datagram else b""
        if packet.mac == EVERYONE:
            purposes[packet.mac] = "broadcasts"
        elif not packet.uplink:
            kind = {(0xC3, 2): "unicast blocks", (0xC0, 3): "bitmap reads", (0xC0, 6): "keep-alives"}
            purposes[packet.mac] = kind.get((payload[0], payload[11]), "the rest") if len(payload) > 11 else "the rest"
        spent[purposes.get(packet.mac, "the rest")] += line.busy_time - last
        last = line.busy_time

    line.taps.append(tap)
    return spent


async def campaign_on(plc):
    image, count = images.make(NEW, SIZE), -(-SIZE // BLOCK)
    with tempfile.TemporaryDirectory() as folder, rare_chores():
        site = Site(Path(folder), plc)
        meters = alike(site, METERS)
        try:
            async with web_server({"fw.bin": image}) as web:
                campaign = await Campaign.begin(site, threshold=5)
                lose_broadcasts(meters, LOSS, random.Random(1))
                spent, began = account(site), monotonic()
                await campaign.order_all(f"{web.url}/fw.bin")
                await campaign.assert_updated(image, within=7 * 86400, step=300)
                hours, broadcasts, blocks = (
                    elapsed_since(began) / 3600,
                    len(campaign.broadcasts()),
                    len(campaign.blocks()),
                )
        finally:
            await site.close()
    by_unicast = spent["unicast blocks"] / (blocks - broadcasts) * count * METERS
    parts = ", ".join(f"{what} {seconds / 3600:.1f} h" for what, seconds in spent.most_common())
    return [
        Figure(
            f"{plc}: blocks sent to the image's blocks",
            blocks / count,
            f"{broadcasts} by broadcast and {blocks - broadcasts} by unicast, to {count}",
            at_most=3,
        ),
        Figure(
            f"{plc}: the whole air time to that of all blocks by unicast",
            spent.total() / by_unicast,
            f"{spent.total() / 3600:.1f} h to {by_unicast / 3600:.0f} h; {parts}; done in {hours:.1f} h",
        ),
    ]


def measure():
    for plc in ("prime", "g3"):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            yield from runner.run(campaign_on(plc))
