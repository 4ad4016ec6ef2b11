import contextlib
import shutil
from unittest import mock

import pytest

from dcu.cli.wiring import core
from dcu.config import settings
from dcu.dlms.ciphering import LAST_COUNTER
from dcu.events.log import Mask
from dcu.events.reasons import Reason
from dcu.security.counters import KEPT_FOR_ROTATION, WARNING_LEVEL
from dcu.store.database import StoreError
from dcu.store.events import Filter
from tests.support.site import Site

KEY, LATER_KEY = bytes(16), bytes(range(16))
NOW, DAY = 1_800_000_000, 86400


class Unit:
    def __init__(self, folder):
        (folder / "dcu.toml").write_text('state_dir = "state"')
        self.config, self.state, self.copy = settings.load(folder / "dcu.toml"), folder / "state", folder / "copy"

    @contextlib.asynccontextmanager
    async def at(self, time):
        async with core.opened(self.config, mock.Mock(now=lambda: time)) as parts:
            parts.events.record(Reason.START)
            yield parts

    async def live(self, time, name, frames=10):
        """Gives what the world has seen of it."""
        async with self.at(time) as parts:
            meter = await parts.registry.enrol(name, None)
            parts.registry.set_present(meter, True)
            counters = [parts.keyring.counters.of(key) for key in (KEY, LATER_KEY)[: 1 + self.copy.exists()]]
            first = [counter.last + 1 for counter in counters]
            for counter in counters:
                counter.keep_at_least(counter.last + frames)
            return mock.Mock(
                device_id=meter.record.device_id,
                title=parts.keyring.title,
                first_title=parts.keyring.first_title,
                first=first,
                last=[counter.last for counter in counters],
                changes=[each.record.change_seq for each in parts.registry.listed()],
                events=list(await parts.events.walk(Filter())),
            )

    def keep(self):
        shutil.copytree(self.state, self.copy)

    def put_back(self):
        shutil.rmtree(self.state)
        shutil.copytree(self.copy, self.state)
        self.mark()

    def mark(self):
        (self.state / "restored").touch()


@pytest.fixture
async def unit(tmp_path):
    unit = Unit(tmp_path)
    await unit.live(NOW, b"first")
    unit.keep()
    return unit


def assert_ahead(new, old):
    assert all(first > last for first, last in zip(new.first, old.last, strict=True))
    assert min(new.changes) > max(old.changes)
    assert next(event.seq for event in new.events if event.reason == Reason.STORAGE) > old.events[-1].seq
    assert new.title != old.title
    assert new.first_title == old.first_title
    assert new.device_id != old.device_id


@pytest.mark.parametrize(
    ("clock", "frames"),
    [(NOW + 60, 10**6), (NOW + 300 * DAY, 10**8), (0, 16 * 10**6), (2**33, 10**8)],
    ids=["soon", "a busy year later", "clock not set", "clock far ahead"],
)
async def test_nothing_that_was_given_out_after_the_copy_is_given_again(unit, clock, frames):
    lost = await unit.live(NOW + 30, b"second", frames)
    unit.put_back()
    new = await unit.live(clock, b"third")
    assert_ahead(new, lost)
    assert max(new.last) < 2**28
    assert not (unit.state / "restored").exists()

    later = await unit.live(clock, b"fourth")
    assert (later.first[0], later.title, later.device_id) == (new.last[0] + 1, new.title, new.device_id + 1)
    assert (await unit.live(clock, b"first")).device_id == 1


async def test_one_copy_is_put_back_twice(unit):
    unit.put_back()
    once = await unit.live(NOW + DAY, b"second", frames=3 * DAY)
    unit.put_back()
    assert_ahead(await unit.live(NOW + 2 * DAY, b"third"), once)


async def test_twice_without_a_clock_nonces_and_ids_still_differ(unit):
    unit.put_back()
    once = await unit.live(0, b"second")
    unit.put_back()
    twice = await unit.live(0, b"third")
    assert twice.title != once.title
    assert twice.device_id != once.device_id


async def test_a_meters_report_is_passed_by_more_than_it_may_have_missed(unit):
    unit.mark()
    async with unit.at(NOW) as parts:
        counter = parts.keyring.counters.of(KEY)
        counter.advance_to(10**9)
        assert counter.last > 10**9 + 60_000


async def test_a_rollback_each_month_leaves_the_keys_most_of_their_counters(unit):
    for month in range(24):
        async with unit.at(NOW + month * 30 * DAY):
            unit.mark()
        async with unit.at(NOW + month * 30 * DAY + 600) as parts:
            last = parts.keyring.counters.of(KEY).last
    assert 24 * 2**20 < last < WARNING_LEVEL // 100


async def test_a_key_near_its_end_can_still_be_replaced(unit):
    old = await unit.live(NOW, b"first", frames=LAST_COUNTER - KEPT_FOR_ROTATION - 10_000)
    unit.mark()
    assert old.last[0] < (await unit.live(0, b"first")).last[0] < LAST_COUNTER - KEPT_FOR_ROTATION


async def test_no_mask_loses_the_new_sequence(unit):
    async with unit.at(NOW) as parts:
        await parts.events.set_mask(Mask(frozenset(Reason)), "test")
    unit.mark()
    async with unit.at(NOW):
        pass
    assert (await unit.live(NOW, b"first")).events[-1].seq > 10**8


async def test_nothing_runs_until_the_leap_is_on_disk(unit):
    unit.mark()
    with Site.failing_disk(), pytest.raises(StoreError, match="disk is full"):
        await unit.live(NOW, b"second")
    assert (await unit.live(NOW, b"second")).first[0] > 2**20
