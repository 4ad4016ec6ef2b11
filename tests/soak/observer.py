"""A head-end that keeps the daemon busy, remembers all that it was told, and holds the daemon to it."""

import asyncio
import contextlib
import itertools
from collections import Counter
from dataclasses import replace
from functools import partial

from dcu.dlms.data import array, boolean, enum, i8, octets, structure, u8, u32, u64
from dcu.events.reasons import CAPACITY
from tests.soak.standard import Caller, Receiver
from tests.soak.unit import DCSAP_PORT, HOST
from tests.soak.waiting import NotNow, Session, check, until
from tests.support.collection import ROW_LIMIT, cached_rows, lab_profiles, own_rows
from tests.support.hes import CLIENT, DISCONNECT, NAME, NETWORK, RECONNECT
from tests.support.recovery import STORAGE_EVENT
from tests.support.security import ALARM, EVENTS, MANAGEMENT, NOTIFICATIONS, PUSH, SECURITY, events, notified_events

_READING_PASSWORD = "40199/0-100:65.0.2*255/4"
_START = 0
_PAUSE = 0.4

session = partial(Session.opened, HOST, DCSAP_PORT)


class Kept:
    """One value, of which the daemon must have the last that it acknowledged, or a later one that it was sent."""

    def __init__(self, unit, what, table):
        self._unit, self._what, self._table = unit, what, table
        self._allowed, self._mark = None, 0

    def found(self, value):
        is_fine = self._allowed is None or value in self._allowed or self._unit.may_have_lost(self._table, self._mark)
        check(is_fine, f"{self._what} is {value}, and not among {self._allowed}")

    @contextlib.contextmanager
    def writing(self, value):
        mark = self._unit.mark()
        if self._allowed:
            self._allowed.append(value)
        yield
        self._allowed, self._mark = [value], mark


class Observer:
    def __init__(self, unit, lab, dice):
        self._unit, self._lab, self._dice = unit, lab, dice
        self.acknowledged = Counter()
        self.ids = {}
        self._numbers = itertools.count(1)
        self._deny_list = Kept(unit, "the deny list", "named_values")
        self._password = Kept(unit, "the reading password", "secrets")
        self._listed_at, self._names, self._changes = {}, {}, {}
        self._events, self._pushed = {}, {}
        self._rotating_to, self._keys_mark = None, 0
        self._listing = asyncio.Lock()
        self.caller, self.receiver = Caller(lab, self._numbers), Receiver(lab)

    def chores(self):
        relays = (partial(self._switch, meter) for meter in self._lab.meters[1:5])
        by_dcsap = self._set, self._write_password, self._push, self._list, self._follow, *relays
        return [*map(self._repeat, by_dcsap), self._call(), self._raise_alarms()]

    async def audit(self):
        """Waits until the daemon serves again in full, and goes through all that it must still know."""
        await until("the daemon takes changes", self._takes_changes)
        await until("the keys are back", self._import_lost_keys)
        for meter in self._lab.powered:
            await until(f"{meter.name} is reached", partial(self._reaches, meter))
        if self._rotating_to:
            await until("the keys that were ordered are in use", self._has_rotated)
        for name in "settings", "passwords", "DLMS visits":
            count = self.acknowledged[name]
            await until(f"{name} are taken", lambda: self.acknowledged[name] > count)  # noqa: B023 (awaited here)
        await until("the events are read", self._has_all_events)

    async def rotate(self):
        """Orders new keys once. If that is acknowledged, the next audit demands them."""
        new = replace(
            self._lab.keys_of_rotated(), encryption=self._dice.randbytes(16), authentication=self._dice.randbytes(16)
        )
        self._lab.keys[self._lab.rotated].insert(0, new)
        pairs = structure(enum(0), octets(new.encryption)), structure(enum(2), octets(new.authentication))
        with contextlib.suppress(NotNow):
            async with session() as hes:
                await hes.action(self.ids[self._lab.rotated.name], f"{MANAGEMENT}/1", array(pairs))
            self._rotating_to = new
            self.acknowledged["rotations"] += 1

    async def push_until_refused(self):
        """The WAL is used again from its start, so on a full disk many changes may still fit."""
        async with session() as hes:
            try:
                for _ in range(100):
                    await self._push(hes)
            except NotNow:
                return not hes.closed.done()
        return False

    async def cache_equals_meters(self, rows):
        """`rows` are those that each profile had at one moment. The cache has them, and nothing that a meter lacks."""
        async with session() as hes:
            await hes.set(0, ROW_LIMIT, u32(0))
            for (meter, profile), wanted in rows.items():
                found = Counter(map(repr, await cached_rows(hes, self.ids[meter.name], profile.obis)))
                _ = meter.instrument
                surplus = found - Counter(map(repr, own_rows(profile)))
                check(not surplus, f"the cache has rows that {meter.name} {profile.obis} has not: {list(surplus)[:3]}")
                if missing := Counter(map(repr, wanted)) - found:
                    raise NotNow(f"{meter.name} {profile.obis} lacks {missing.total()}, such as {list(missing)[:3]}")
        return True

    def alarms(self):
        """Those on the list since the first start, or since a salvage that has lost how far they were delivered."""
        listed = [event for event, _ in self._events.values()]
        starts = [min(event.seq for event in listed if event.reason == _START)]
        starts += (event.seq for event in listed if event.reason == STORAGE_EVENT and b"named_values" in event.comment)
        return {event.seq for event in listed if event.reason in (ALARM, SECURITY) and event.seq > max(starts)}

    def rows_now(self):
        return {(meter, profile): own_rows(profile) for meter in self._lab.powered for profile in lab_profiles(meter)}

    async def _repeat(self, chore):
        while True:
            with contextlib.suppress(NotNow):
                async with session() as hes:
                    while True:
                        await chore(hes)
                        hes.received.clear()
                        await asyncio.sleep(self._dice.uniform(0, 2 * _PAUSE))
            await asyncio.sleep(_PAUSE)

    async def _call(self):
        while True:
            with contextlib.suppress(NotNow):
                await self.caller.switch()
                self.acknowledged["DLMS visits"] += 1
            await asyncio.sleep(self._dice.uniform(0, 4 * _PAUSE))

    async def _raise_alarms(self):
        while True:
            meter = self._dice.choice(self._lab.meters)
            self._lab.substation.set_cover(meter, not meter.cover_is_open)
            await asyncio.sleep(self._dice.uniform(0, 5))

    def _id(self, meter):
        if meter.name not in self.ids:
            raise NotNow(f"{meter.name} is not listed")
        return self.ids[meter.name]

    async def _set(self, hes):
        self._deny_list.found(await hes.read(0, f"{NETWORK}/5"))
        mac = b"\x06" + next(self._numbers).to_bytes(7 if self._lab.plc == "g3" else 5)
        with self._deny_list.writing([mac]):
            await hes.set(0, f"{NETWORK}/5", array([octets(mac)]))
        self.acknowledged["settings"] += 1

    async def _write_password(self, hes):
        """No secret can be read back, but this one shows on the line."""
        device_id = self._id(self._lab.plain)
        await hes.set(0, CLIENT, u8(2))
        await hes.get(device_id, NAME)
        self._password.found(self._lab.password)
        with self._password.writing(password := b"%08d" % next(self._numbers)):
            await hes.set(device_id, _READING_PASSWORD, octets(password))
        self.acknowledged["passwords"] += 1

    async def _push(self, hes):
        number, mark = next(self._numbers), self._unit.mark()
        await hes.action(0, f"{EVENTS}/1", structure(u64(0), u32(0), u32(0), u8(0), i8(0), u32(number), octets(b"")))
        self._pushed[number] = mark
        self.acknowledged["pushed events"] += 1

    async def _switch(self, meter, hes):
        for method in DISCONNECT, RECONNECT:
            await hes.action(self._id(meter), method, u32(number := next(self._numbers)))
            check(self._lab.switched[number], f"relay command {number} is acknowledged, and was not carried out")
            self.acknowledged["relay commands"] += 1
            await asyncio.sleep(self._dice.uniform(0, 10 * _PAUSE))

    async def _list(self, hes):
        async with self._listing:
            mark, listed = self._unit.mark(), await hes.meters()
            for name, device_id in list(self.ids.items()):
                if name not in listed or listed[name].device_id != device_id:
                    check(self._unit.may_have_lost("meters", self._listed_at[name]), f"{name} has lost its device id")
                    del self.ids[name]
            for name, entry in listed.items():
                owner = self._names.setdefault(entry.device_id, name)
                check(owner == name, f"the device id of {owner} has gone to {name}")
                last = self._changes.get(name, 0)
                check(entry.seq >= last, f"the sequence number of {name} has run back from {last} to {entry.seq}")
                self.ids[name], self._changes[name], self._listed_at[name] = entry.device_id, entry.seq, mark

    async def _follow(self, hes):
        await hes.set(0, NOTIFICATIONS, boolean(True))
        mark = self._unit.mark()
        try:
            await asyncio.wait([hes.closed], timeout=5)
        finally:
            self._note(notified_events(hes), mark)

    def _note(self, found, mark):
        for event in found:
            if event.seq:
                former, _ = self._events.setdefault(event.seq, (event, mark))
                check(former == event, f"two events have one sequence number: {former} and {event}")

    async def _takes_changes(self):
        async with session() as hes:
            await self._push(hes)
            await self._list(hes)
        return True

    async def _import_lost_keys(self):
        """What the manual tells the operator to do, and only when it does."""
        mark = self._unit.mark()
        if any(self._unit.may_have_lost(table, self._keys_mark) for table in ("secrets", "associations")):
            self._rotating_to = None
            if not await self._unit.import_keys(self._lab.key_list()):
                return False
        self._keys_mark = mark
        return True

    async def _reaches(self, meter):
        await self._import_lost_keys()
        async with session() as hes:
            await self._list(hes)
            name = await hes.read(self._id(meter), NAME)
        check(name == meter.name.encode(), f"the device id of {meter.name} leads to {name}")
        return True

    async def _has_rotated(self):
        await self._reaches(self._lab.rotated)
        if self._rotating_to and self._lab.keys_of_rotated() != self._rotating_to:
            return False
        self._rotating_to = None
        return await self._reaches(self._lab.rotated)

    async def _has_all_events(self):
        told, pushed, mark = dict(self._events), dict(self._pushed), self._unit.mark()
        async with session() as hes:
            found = await events(hes)
        self._note(found, mark)
        seqs, numbers = {event.seq for event in found}, Counter(e.data for e in found if e.reason == PUSH)
        check(max(numbers.values(), default=1) == 1, f"a pushed event is listed twice: {numbers.most_common(1)}")
        # From a full list old entries go, but none of its latest quarter, since all reserves leave that much.
        kept = found[-CAPACITY // 4 :] if len(found) >= CAPACITY else []
        first_seq = kept[0].seq if kept else 0
        first_number = min((event.data for event in kept if event.reason == PUSH), default=0)
        for seq in told.keys() - seqs:
            event, since = self._events.pop(seq)
            check(seq < first_seq or self._unit.may_have_lost("events", since), f"an event is lost: {event}")
        for number in pushed.keys() - numbers.keys():
            is_excused = number < first_number or self._unit.may_have_lost("events", self._pushed.pop(number))
            check(is_excused, f"pushed event {number} is lost")
            self._pushed.pop(number, None)
        return True
