import asyncio
import itertools

from dcu.dlms import apdu
from dcu.dlms.ciphering import Protection, Sender, Under, seal
from dcu.dlms.data import i8, octets
from dcu.dlms.security import Context
from dcu.dlms.services import Code, Request, Service
from dcu.dlms.timestamp import DateTime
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
