"""What the tests of time and calendar broadcasts share."""

from dcu import control
from dcu.config import calendar
from dcu.dlms import apdu, axdr
from dcu.dlms.ciphering import TAGS, Ciphered
from dcu.dlms.services import Service
from plc.emulator.line import EVERYONE
from tests.support.collection import WARSAW, own_rows
from tests.support.hes import item
from tests.support.security import events, setup_of
from tests.support.virtual_time import until

BROADCAST = 175
CALENDAR = "20/0-0:13.0.0"

TWO_SEASONS = """
name = "G12W"
activate = "now"

[days.workday]
"00:00" = 2
"06:00" = 3
"22:00" = 2

[days.holiday]
"00:00" = 4

[[seasons]]
start = "04-01"
weekdays = "workday"
weekend = "workday"

[[seasons]]
start = "10-01"
weekdays = "workday"
weekend = "holiday"

[special_days]
"01-01" = "holiday"
"2026-04-06" = "holiday"
"""


def calendar_of(folder, text=TWO_SEASONS):
    (folder / "calendar.toml").write_text(text)
    return calendar.load(folder / "calendar.toml", WARSAW)


def order(site, *request):
    return control.call(site.folder / "state" / control.DAEMON_SOCKET, "broadcast", *request)


async def order_calendar(site, text=TWO_SEASONS, *, at=None, meters=()):
    parts = calendar_of(site.folder, text).parts
    await order(site, "calendar", {int(part): axdr.encode(value).hex() for part, value in parts.items()}, at, meters)
    return parts


async def outcome(site, subject):
    """By meter name, once nothing more can be done for now."""

    async def settled():
        status = (await order(site, "status"))[subject]
        return not status["busy"] and status

    return {entry["meter"]: entry for entry in (await until(settled, 3600, step=5))["meters"]}


async def states(site, subject):
    return [entry["state"] for _, entry in sorted((await outcome(site, subject)).items())]


def frames(site):
    return [packet.datagram for packet in site.sniffed if packet.mac == EVERYONE and packet.datagram]


def heard(site, meter):
    """The item of each broadcast, as that meter reads it."""
    keys = setup_of(meter).keys
    for *_, raw in frames(site):
        if (
            plain := Ciphered.decode(raw).open(keys.broadcast, keys.authentication, site.title)
            if raw[0] in TAGS
            else raw
        ):
            yield from apdu.decode(plain).items


def drift(meters, *offsets):
    """For after the start, at which each clock is read and put right."""
    for meter, offset in zip(meters, offsets, strict=True):
        meter.instrument.clock.offset = offset


def deafen(meter, misses=lambda number: True):
    """It misses those of the broadcasts from now on, counted from 0."""
    receive, count = meter.receive, [-1]

    def listen(datagram):
        count[0] += datagram.source_port == 102
        return [] if datagram.source_port == 102 and misses(count[0]) else receive(datagram)

    meter.receive = listen


def held(site, meter, target):
    return axdr.decode(meter.carry_out(int(site.clock.now()), Service.GET, item(target)).data)


def active(site, meter):
    """By the numbers of the passive attributes."""
    return {index + 4: held(site, meter, f"{CALENDAR}/{index}") for index in (2, 3, 4, 5)} | {
        0: held(site, meter, "11/0-0:11.0.0/2")
    }


def logged(meter, log=0):
    return [row[1] for row in own_rows(meter.model.logs[log])]


async def reports(hes):
    return [(event.status, event.comment.decode()) for event in await events(hes, BROADCAST)]
