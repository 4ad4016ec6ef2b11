"""A meter's logical device: profiles from the cache, association and security from us, and the rest from the meter."""

import asyncio
import contextlib
import logging
from dataclasses import replace

from dcu.dlms import axdr, selection
from dcu.dlms.cosem import CURRENT_ASSOCIATION, DEVICE_NAME, AccessError, ClassId, CosemObject, ObjectTable, constant
from dcu.dlms.data import U32_MAX, Data, TypeMismatch, array, octets, u32
from dcu.dlms.errors import Refusal
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.services import CONFIRMED, Code, Item, Request, Response, Result, Service
from dcu.dlms.timestamp import DateTime
from dcu.dlms_server.clients import Client
from dcu.dlms_server.clock import moment_of
from dcu.dlms_server.concentrator import ask_table, for_client, sap_assignment
from dcu.dlms_server.object_list import Entry, association_object, entries_in
from dcu.dlms_server.parts import Caller, Parts
from dcu.events.reasons import Incident
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.job import Unanswered
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter
from dcu.objects import numbers
from dcu.objects.session import SessionSettings
from dcu.profiles.collection.discovery import BUFFER
from dcu.profiles.queries import NotCachedYet
from dcu.security.credentials import Role
from dcu.store import chunks

log = logging.getLogger(__name__)

TIMEOUT = 300.0
MAX_VALUE = 1_000_000
"""The cache leaves out the rows past a little more than this, and a head-end could not tell."""

_LOOK_AGAIN = 0.5
_ENTRIES_IN_USE = 7
_SHORT_NAME_ASSOCIATION = 12
_OUR_CLASSES = (_SHORT_NAME_ASSOCIATION, ClassId.ASSOCIATION, ClassId.SAP_ASSIGNMENT, ClassId.SECURITY_SETUP)
_OUR_GROUPS = (40, 41, 42, 43)
_CODES: dict[type[Exception], Code] = {
    TimeoutError: Code.TEMPORARY_FAILURE,
    Unanswered: Code.TEMPORARY_FAILURE,
    OutcomeUnknown: Code.OTHER_REASON,
    Deleted: Code.OBJECT_UNAVAILABLE,
    Inaccessible: Code.OBJECT_UNAVAILABLE,
    HandshakeFailed: Code.HARDWARE_FAULT,
}
_FAILURES = tuple(_CODES)


def _is_ours(target: Item | Entry) -> bool:
    """Nothing that could change a meter's keys or passwords behind the keyring reaches it, under any class or name."""
    return target.class_id in _OUR_CLASSES or (target.obis.a == 0 and target.obis.c in _OUR_GROUPS)


class MeterDevice:
    """As one association sees it."""

    def __init__(self, parts: Parts, caller: Caller, meter: Meter) -> None:
        self._parts = parts
        self._caller = caller
        self._meter = meter
        objects = [
            CosemObject(DEVICE_NAME.class_id, DEVICE_NAME.obis, {2: constant(octets(meter.record.name))}),
            sap_assignment(parts),
            *parts.setups.objects(caller.client.role, caller.title, str(caller.peer), with_methods=False),
        ]
        association = association_object(caller.client, caller.address, caller.terms, self._object_list)
        self._table = ObjectTable([association, *for_client(caller.client, objects)])

    async def answer(self, request: Request) -> Response:
        if self._caller.client is Client.PUBLIC:
            return await ask_table(self._table, request, Client.PUBLIC)
        results = {n: result for n, item in enumerate(request.items) if (result := await self._here(request, item))}
        if rest := {n: item for n, item in enumerate(request.items) if n not in results}:
            results.update(zip(rest, await self._pass_on(request.service, *rest.values()), strict=True))
        return request.answered(*(results[n] for n in sorted(results)))

    async def _here(self, request: Request, item: Item) -> Result | None:
        if _is_ours(item):
            if request.service is not Service.GET:
                text = f"{self._caller.peer} may not {request.service.name.lower()} {item} of {self._meter}"
                self._parts.events.incident(Incident.PERMISSION_DENIED, text, source=self._caller.peer)
                return Result(Code.READ_WRITE_DENIED)
            return await self._table.answer_async(Service.GET, item)
        if request.service is Service.GET and item.index == _ENTRIES_IN_USE and self._is_cached(item):
            cache = self._parts.cache
            if (profile := cache.find(self._meter.record.device_id, item.obis)) and profile.read_at:
                await cache.settle(profile)
                return Result(data=axdr.encode(u32(chunks.count(cache.reader, profile.id))))
        return None

    def _is_cached(self, item: Item) -> bool:
        buffer = replace(item, index=BUFFER)
        return self._parts.profiles.answers(self._meter, buffer, may_add=self._caller.peer.may_change)

    async def _pass_on(self, service: Service, *items: Item) -> list[Result]:
        """A profile that is not cached yet is waited for. Nothing is sent to the meter before it is there."""
        # A reader's Get goes as management to a meter that has no reading client.
        reads = self._caller.client is Client.READER and Role.READING in self._meter.family.clients
        settings = SessionSettings(self._caller.peer, client=Client.READER if reads else Client.MANAGEMENT, row_limit=0)
        try:
            async with asyncio.timeout(TIMEOUT):
                while True:
                    request = Request(service, CONFIRMED, tuple(map(self._in_utc, items)), len(items) > 1)
                    with contextlib.suppress(NotCachedYet):
                        answer = await self._parts.devices.ask_meter(self._meter, request, settings, origin=self)
                        break
                    await asyncio.sleep(_LOOK_AGAIN)
        except _FAILURES as error:
            log.debug("%s: %s: %r", self._caller.peer, self._meter, error)
            # A command that timed out may have been carried out, so the code must not invite another try.
            unknown = service is not Service.GET and isinstance(error, TimeoutError)
            return [Result(_CODES[OutcomeUnknown if unknown else type(error)])] * len(items)
        failed = Result(Code.OTHER_REASON)
        if isinstance(answer, Refusal):
            return [failed] * len(items)
        return [failed if len(result.data or b"") > MAX_VALUE else result for result in answer.results]

    def _in_utc(self, item: Item) -> Item:
        """The cache reads a deviation as DCSAP does. With none to speak of, the two conventions agree."""

        def converted(bound: Data) -> Data:
            time = moment_of(bound, self._parts.zone)
            return bound if time is None else octets(DateTime.at(min(max(time, 0), U32_MAX)).encode())

        if item.selection and self._is_cached(item):
            with contextlib.suppress(TypeMismatch):  # the cache refuses it
                if isinstance(wanted := selection.parse(item.selection), ByRange):
                    wanted = wanted._replace(start=converted(wanted.start), end=converted(wanted.end))
                    wanted = wanted if wanted.key.class_id else wanted._replace(key=self._clock_of(item))
                    return replace(item, selection=wanted.to_selection())
        return item

    def _clock_of(self, item: Item) -> Column:
        """Some clients restrict a range by the sort object, which an unsorted profile gives as none."""
        profile = self._parts.cache.find(self._meter.record.device_id, item.obis)
        layout = profile and self._parts.cache.layout(profile)
        return layout.columns[layout.clock] if layout and layout.clock is not None else CLOCK_COLUMN

    async def _object_list(self) -> Data:
        entries = list(map(Entry.of, self._table))
        if self._caller.client is not Client.PUBLIC:
            about = self._parts.devices.about(self._meter, str(self._caller.peer))
            more = [*await self._meters_own_list(), *map(Entry.of, about)]
            entries += more if self._caller.peer.may_change else map(Entry.read_only, more)
        return array(entry.to_data() for entry in entries)

    async def _meters_own_list(self) -> list[Entry]:
        """Empty for a meter that keeps none."""
        [result] = await self._pass_on(Service.GET, Item(ClassId.ASSOCIATION, CURRENT_ASSOCIATION, 2))
        if result.code in (Code.OBJECT_UNDEFINED, Code.READ_WRITE_DENIED):
            return []
        if result.data is None:
            raise AccessError(result.code or Code.OTHER_REASON)
        entries = entries_in(axdr.decode(result.data))
        return [entry for entry in entries if not (_is_ours(entry) or numbers.is_own(entry.obis))]
