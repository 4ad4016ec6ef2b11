import asyncio
import random

import pytest

from tests.support.collection import DAY, HOUR, assert_cache_equals_meters, until_local
from tests.support.virtual_time import monotonic

pytestmark = pytest.mark.usefixtures("many_days")


@pytest.mark.parametrize("plc", ["prime", "g3"])
@pytest.mark.parametrize("count", [20, pytest.param(200, marks=pytest.mark.full_size)])
@pytest.mark.slow
async def test_after_a_bad_week_the_cache_equals_the_meters_buffers(site, caplog, count):
    """Meters of three families, a tenth of all packets lost, meters off and on, and the daemon stopped dead."""
    caplog.set_level("INFO", "dcu")
    dice, meters = random.Random(7), site.build(count, days=1, family="mixed")
    site.lab.line.taps.clear()
    site.lab.line.loss = 0.1
    await site.lab.start()
    await site.start_daemon(collection="")
    end = monotonic() + 7 * DAY

    async def outages(meter):
        while monotonic() + (pause := dice.uniform(0, 5 * DAY)) < end:
            await asyncio.sleep(pause)
            await site.lab.set_power(meter, False)
            await asyncio.sleep(min(dice.choice([60, HOUR, 9 * HOUR, 3 * DAY]), end - monotonic()))
            await site.lab.set_power(meter, True)

    async def crashes():
        done = 0
        while monotonic() < end - 6 * HOUR:
            await asyncio.sleep(dice.uniform(0, 9 * HOUR))
            # Most of a day is idle, so wait for the line to be at work.
            busy_time = site.lab.line.busy_time + dice.uniform(1, count)
            while site.lab.line.busy_time < busy_time and monotonic() < end:
                await asyncio.sleep(dice.uniform(0, 120))
            await site.stop_dead()
            await asyncio.sleep(dice.uniform(1, 300))
            await site.start_daemon(collection="")
            done += 1
        return done

    crash_count, *_ = await asyncio.gather(crashes(), *map(outages, dice.sample(meters, count * 3 // 10)))
    await until_local(site, 23, 59)
    last_run = site.clock.now() + 60
    await asyncio.sleep(5 * HOUR)

    assert crash_count >= 10
    assert await assert_cache_equals_meters(site, until=last_run) > 350 * count
