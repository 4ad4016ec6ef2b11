"""A daemon on its sandbox, with the lab's time server and contacts."""

import asyncio
import contextlib
from typing import NamedTuple

import pytest

from dcu import control
from dcu.dlms.data import array, octets
from dcu.lab.cabinet import Cabinet
from tests.support.security import events

NTP, SERVICES, WAN, LAN = (f"40100/0-100:{name}*255" for name in ("0.0.4", "170.0.1", "170.0.2", "170.0.8"))
RUN = "40103/0-100:0.0.2*255"
APPLICATION = "3/0-100:0.100.0*255/2"
DEBUG = "1/0-100:0.130.0*255/2"
NETWORK_EVENT, TIME_VALIDATION, TAMPER, POWER_FAIL = 163, 164, 176, 177
BARE = {"modem": 'kind = "none"', "wired": ""}


class Application(NamedTuple):
    time: int
    uptime: int
    version: bytes
    dev_id1: bytes
    dev_id2: bytes
    plc_mac: bytes
    ntp_sync: bool
    status_flags: int


@pytest.fixture
async def cabinet(site):
    with contextlib.closing(Cabinet(site.folder, site.clock)) as cabinet:
        yield cabinet


async def start(site, cabinet, **configuration):
    """Without a modem or meters. Gives a session."""
    await site.start_daemon(**BARE | {"extra": cabinet.configuration} | configuration)
    await asyncio.sleep(3)
    return await site.connect()


async def restart(site, cabinet, **configuration):
    await site.stop_daemon()
    return await start(site, cabinet, **configuration)


def lines(*texts):
    return array(map(octets, texts))


async def write(hes, target, *texts):
    [code] = (await hes.set(0, f"{target}/2", lines(*texts))).codes
    return code


async def read(hes, target):
    return [entry.decode() for entry in await hes.read(0, f"{target}/2")]


async def application(hes):
    return Application(*await hes.read(0, APPLICATION))


async def told(hes, reason):
    return [(event.status, event.comment.decode()) for event in await events(hes, reason)]


def order(site, *request):
    """As dcu host gives it."""
    return control.call(site.folder / "state" / control.DAEMON_SOCKET, "host", *request)
