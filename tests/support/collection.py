"""Comparing the cache with the simulated meters' own buffers."""

import asyncio
import math
import struct
from datetime import datetime, timedelta
from itertools import zip_longest
from zoneinfo import ZoneInfo

from dcu.dlms import axdr
from dcu.dlms.data import octets, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import ByRange
from dcu.dlms.timestamp import DateTime
from tests.support.hes import plain

WARSAW = ZoneInfo("Europe/Warsaw")
HOUR, DAY = 3600, 86400
LOAD = "7/1-0:99.1.0"
DAILY = "7/1-0:99.2.0"
LOG = "7/0-0:99.98.0"
PROFILES = "40160/0-100:160.0.1*255/2"
ROW_LIMIT = "1/0-100:63.0.2/2"
STATUS = "3/0-100:0.99.0/2"


def stamp(unix):
    return octets(DateTime.at(unix).encode())


def between(start, end, *columns):
    return ByRange(stamp(start), stamp(end), columns).to_selection()


def unix(raw):
    assert struct.unpack(">h", raw[9:11]) == (0,), "not in UTC"
    return int(DateTime.decode(raw).unix())


def lab_profiles(meter):
    instrument = meter.instrument
    return [*instrument.profiles, *filter(None, [instrument.billing]), *meter.model.logs.values()]


def own_rows(profile):
    """The meter's rows by their true times, in which no convention of the meter's plays a part."""
    rows = sorted(profile.rows, key=lambda row: row.time)
    return [[row.time, *plain(axdr.decode(row.encoded))[1:]] for row in rows]


def profile_range(profile):
    rows = own_rows(profile)
    return [rows[0][0], rows[-1][0], profile.period]


async def cached_rows(hes, device_id, obis, select=None):
    obis = obis if isinstance(obis, Obis) else obis.split("/")[1]
    return [[unix(time), *cells] for time, *cells in await hes.read(device_id, f"7/{obis}/2", select)]


async def unlimited(site):
    hes = await site.connect()
    await hes.set(0, ROW_LIMIT, u32(0))
    return hes


async def until_local(site, hour, minute=10):
    """Waits for the next such time of day in the concentrator's zone."""
    now = datetime.fromtimestamp(site.clock.now(), ZoneInfo(site.zone))
    today = now.replace(hour=hour, minute=minute, second=0, microsecond=0)
    await asyncio.sleep(
        (today if today > now + timedelta(seconds=1) else today + timedelta(1)).timestamp() - now.timestamp()
    )


async def assert_cache_equals_meters(site, meters=None, until=math.inf):
    """Row for row, for every profile and log."""
    hes = await unlimited(site)
    listed = await hes.meters()
    compared = 0
    for meter in meters or site.lab.meters.values():
        for profile in lab_profiles(meter):
            expected, found = own_rows(profile), await cached_rows(hes, listed[meter.name].device_id, profile.obis)
            expected, found = ([row for row in rows if row[0] <= until] for rows in (expected, found))
            differences = [pair for pair in zip_longest(found, expected) if pair[0] != pair[1]]
            assert not differences, f"{meter.name} {profile.obis}: cache and meter have {differences[0]}"
            compared += len(expected)
    await hes.close()
    assert compared
    return compared


def buffer_requests(site, meter, obis=LOAD):
    """The Gets of a profile's buffer that the sniffer saw."""
    descriptor = b"\x00\x07" + bytes(Obis.parse(obis.split("/")[1])) + b"\x02"
    return [request for request in site.sent_to(meter) if descriptor in site.clear_text(meter, request)]
