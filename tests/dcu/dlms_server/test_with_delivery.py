"""The DLMS server and delivery share the concentrator's keys and its frame counter."""

import asyncio
from dataclasses import replace

from dcu.dlms.ciphering import Ciphered
from tests.scenarios.test_erm_collection import task
from tests.support import mdc as receiving
from tests.support.dlms_door import KEY_TRANSFER, associate, key_transfer, keys_of, section
from tests.support.hes import NAME
from tests.support.mdc import households, stored
from tests.support.virtual_time import until

mdc = receiving.mdc


async def test_a_key_change_during_a_delivery_loses_nothing_and_repeats_no_nonce(site, mdc):
    [meter] = households(site, 1, days=1, family="idis")
    new, replies = replace(keys_of(), encryption=bytes(16)), []

    async def change_the_key(writer):
        if len(mdc.frames) == 1 and not replies:
            management = await associate(site)
            assert await management.action(KEY_TRANSFER, key_transfer(encryption=new.encryption)) == 0
            mdc._context.keys = management.context.keys = new
            management.counter = 0
            await management.read(NAME)
            replies.append(management.wire.received[-1])
            writer.close()  # what is on its way is under the old key
        return writer.is_closing()

    mdc.fault = change_the_key
    await site.start(wired="", extra=section() + mdc.section() + task("load", "once"))
    site.lab.set_cover(meter, True)
    await asyncio.sleep(10)
    await until(lambda: any(alarm.meter == meter.name.encode() for alarm in mdc.alarms))

    assert mdc.has_exactly(stored(site)) >= 96
    counters = [Ciphered.decode(raw).counter for raw in (*replies, *(frame.apdu for frame in mdc.frames[1:]))]
    assert replies and len(counters) == len(set(counters)) > 3
