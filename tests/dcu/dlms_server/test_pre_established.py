import asyncio
import itertools
from dataclasses import replace

from dcu.dlms import apdu
from dcu.dlms.ciphering import Protection, Sender, Under, seal
from dcu.dlms.data import i8, octets
from dcu.dlms.security import Context
from dcu.dlms.services import Block, Code, FirstRequestBlock, Request, RequestBlock, Service
from dcu.dlms.timestamp import DateTime
from tests.support.broadcasts import CALENDAR, active, calendar_of
from tests.support.dlms_door import (
    BROADCAST_COUNTER,
    FRAUD_LOG,
    PRE_ESTABLISHED,
    TITLE,
    Wire,
    associate,
    counter_at,
    keys_of,
    restart_door,
    start_door,
)
from tests.support.hes import CLOCK, DISCONNECT, encoded, item
from tests.support.virtual_time import until

ALL = 0x7F


def broadcast(plain, counter, general=True):
    keys, sender = keys_of(), Sender(TITLE, counter)
    return seal(plain, Protection.ENCRYPTED, keys.broadcast, b"", sender, Under.BROADCAST, general=general)


def set_time(site):
    return apdu.encode(Request(Service.SET, 0x81, (item(CLOCK, octets(DateTime.at(site.clock.now()).encode())),)))


async def test_the_time_goes_to_all_stations(site):
    meters = site.build(2, days=1, family="idis")
    await start_door(site)
    for meter in meters:
        meter.instrument.clock.offset = 40
    wire = await Wire.to(site)
    wire.send(PRE_ESTABLISHED, ALL, broadcast(set_time(site), 1))
    await until(lambda: all(abs(meter.instrument.clock.offset) <= 2 for meter in meters))

    context = Context(keys_of(), Protection.BOTH, TITLE, itertools.count(2).__next__, general=True)
    for service, target, code in (
        (Service.ACTION, DISCONNECT, Code.READ_WRITE_DENIED),
        (Service.SET, CLOCK, Code.TYPE_UNMATCHED),
    ):
        confirmed = context.seal(encoded(service, item(target, i8(0))), Under.BROADCAST)
        reply = await wire.exchange(PRE_ESTABLISHED, ALL, confirmed)
        assert apdu.decode(context.open(reply).plain).results[0].code == code


async def test_a_broadcast_counts_once_and_junk_not_at_all(site):
    await start_door(site)
    await (await associate(site)).release()
    wire, message = await Wire.to(site), broadcast(set_time(site), 7, general=False)
    wire.send(PRE_ESTABLISHED, ALL, broadcast(b"junk", 2**31))
    wire.send(PRE_ESTABLISHED, ALL, message)
    await asyncio.sleep(10)
    await site.stop_dead()
    await restart_door(site)

    assert await counter_at(site, BROADCAST_COUNTER) == 7
    mdc = await associate(site)
    mdc.wire.send(PRE_ESTABLISHED, ALL, message)
    mdc.wire.send(PRE_ESTABLISHED, ALL, mdc.context.seal(set_time(site)))  # under the key for one device
    assert await mdc.codes(FRAUD_LOG) == [49, 50, 49]


def in_blocks(request, size=20):
    value, head = request.items[0].data, replace(request, items=(replace(request.items[0], data=None),))
    pieces = [value[start : start + size] for start in range(0, len(value), size)]
    first, *rest = (Block(number == len(pieces), number, piece) for number, piece in enumerate(pieces, 1))
    messages = [FirstRequestBlock(head, first), *(RequestBlock(Service.SET, request.invoke, one) for one in rest)]
    return list(map(apdu.encode, messages))


async def test_a_calendar_goes_to_all_stations_in_blocks(site):
    [meter] = site.build(1, days=1, family="idis")
    await start_door(site)
    wire, counters, parts = await Wire.to(site), itertools.count(), calendar_of(site.folder).parts
    context = Context(keys_of(), Protection.BOTH, TITLE, counters.__next__, general=True)

    def blocks(index, invoke):
        return in_blocks(Request(Service.SET, invoke, (item(f"{CALENDAR}/{index}", parts[index]),)))

    async def confirmed(plain):
        reply = await wire.exchange(PRE_ESTABLISHED, ALL, context.seal(plain, Under.BROADCAST))
        return apdu.decode(context.open(reply).plain)

    first, second, *rest = blocks(9, 0xC1)
    assert (await confirmed(first)).number == 1
    assert (await confirmed(rest[0])).response.results[0].code == Code.LONG_SET_ABORTED
    *_, last = [await confirmed(plain) for plain in (first, second, *rest)]
    assert (last.number, last.response.results[0].code) == (2 + len(rest), Code.SUCCESS)

    activate = apdu.encode(Request(Service.ACTION, 0x81, (item(f"{CALENDAR}/1", i8(0)),)))
    for plain in (*blocks(6, 0x81), *blocks(7, 0x81), *blocks(8, 0x81), activate):
        wire.send(PRE_ESTABLISHED, ALL, broadcast(plain, next(counters)))
    await until(lambda: all(active(site, meter)[index] == parts[index] for index in range(6, 10)), step=5)
    assert await (await associate(site)).codes(FRAUD_LOG) == []
