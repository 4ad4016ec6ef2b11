"""Routes a request to whoever answers it: the concentrator's own objects, the cache, or a meter."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace

from dcu.dlms.cosem import CosemObject, ObjectTable
from dcu.dlms.errors import Refusal
from dcu.dlms.obis import Obis
from dcu.dlms.services import MAX_MESSAGE, Code, Item, Request, Response, Result, Service
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.meters import commands
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.objects import numbers
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.session import SessionSettings, session_objects
from dcu.profiles.queries import NotCachedYet
from dcu.security.credentials import Role

_NO_ROOM = Result(Code.OTHER_REASON)


class Devices:
    def __init__(
        self,
        own: Callable[[str], Iterable[CosemObject]],
        about: Callable[[Meter, str], Iterable[CosemObject]],
        registry: Registry,
        profiles: CachedProfiles,
        events: EventLog,
    ) -> None:
        """`own` gives the concentrator's objects, and `about` those about a meter. Both are told who is asking."""
        self._own = own
        self.about = about
        self._registry = registry
        self._profiles = profiles
        self._events = events

    def concentrator(self, settings: SessionSettings) -> ObjectTable:
        """Device 0 as one session sees it."""
        return ObjectTable([*self._own(str(settings.peer)), *session_objects(settings)])

    def meter(self, device_id: int) -> Meter | None:
        return self._registry.get(device_id)

    async def ask_concentrator(self, table: ObjectTable, request: Request, settings: SessionSettings) -> Response:
        def permits(item: Item) -> bool:
            is_own_setting = request.service is Service.SET and numbers.is_of_session(item.obis)
            return is_own_setting or self._permits(settings, request.service, item, numbers.CONCENTRATOR)

        return await ask(table, request, permits)

    async def ask_meter(
        self, meter: Meter, request: Request, settings: SessionSettings, origin: object
    ) -> Response | Refusal:
        """In a list, the cache answers first, then the meter, then the objects that we keep about the meter.

        Raises NotCachedYet, and what Meter.request raises.
        """
        if not self._permits(settings, request.service, request.items[0], meter.record.device_id):
            return request.failed(Code.READ_WRITE_DENIED)
        results = await self._from_cache(meter, request, settings) if request.service is Service.GET else {}
        rest = {position: item for position, item in enumerate(request.items) if position not in results}
        ours = {position: item for position, item in rest.items() if numbers.is_own(item.obis)}
        if theirs := {position: item for position, item in rest.items() if position not in ours}:
            part = replace(request, items=tuple(theirs.values()))
            role = Role(numbers.ROLES[settings.client])
            answer = await commands.send(meter, part, role, self._events, str(settings.peer), origin)
            if len(theirs) == len(request.items):
                return answer
            answer = part.failed(Code.OTHER_REASON) if isinstance(answer, Refusal) else answer
            results.update(zip(theirs, answer.results, strict=True))
        if ours:
            table = ObjectTable(self.about(meter, str(settings.peer)))
            answer = await ask(table, replace(request, items=tuple(ours.values())), lambda _: True)
            results.update(zip(ours, answer.results, strict=True))
        room, fitting = MAX_MESSAGE, []
        for _, result in sorted(results.items()):
            room -= len(result.data or b"")
            fitting.append(result if room >= 0 else _NO_ROOM)
        return request.answered(*fitting)

    def one_view(self) -> AbstractContextManager[None]:
        return self._profiles.one_view()

    def range_at_once(
        self, device_id: int, obis: Obis, start: bytes, end: bytes, settings: SessionSettings
    ) -> bytes | None:
        """A profile's rows, if the cache is to give them and need not wait. Otherwise it is for `ask_meter`."""
        meter = self._registry.get(device_id) if settings.cache else None
        return self._profiles.range_at_once(meter, obis, start, end, settings.row_limit) if meter else None

    def _permits(self, settings: SessionSettings, service: Service, item: Item, device_id: int) -> bool:
        peer = settings.peer
        if service is Service.GET or peer.may_change:
            return True
        text = f"{peer} is read-only, and tried {service.name.lower()} {item} of device {device_id}"
        self._events.incident(Incident.PERMISSION_DENIED, text, source=peer)
        return False

    async def _from_cache(self, meter: Meter, request: Request, settings: SessionSettings) -> dict[int, Result]:
        results, room, later = {}, MAX_MESSAGE, False
        for position, item in enumerate(request.items):
            wanted = settings.cache or numbers.is_own(item.obis)
            if wanted and self._profiles.answers(meter, item, may_add=settings.peer.may_change):
                try:
                    result = await self._profiles.get(meter, item, settings.row_limit) if room >= 0 else _NO_ROOM
                except NotCachedYet:
                    later = True  # the other profiles in the list are to be started too
                else:
                    room -= len(result.data or b"")
                    results[position] = result
        if later:
            raise NotCachedYet
        return results


async def ask(table: ObjectTable, request: Request, permits: Callable[[Item], bool]) -> Response:
    """Items past the size limit of a reply are not carried out, and fail with other-reason."""
    results: list[Result] = []
    room = MAX_MESSAGE
    for item in request.items:
        if results:
            await asyncio.sleep(0)  # a long list must not hold up other sessions
        if not permits(item):
            result = Result(Code.READ_WRITE_DENIED)
        else:
            result = await table.answer_async(request.service, item) if room >= 0 else _NO_ROOM
        room -= len(result.data or b"")
        results.append(result if room >= 0 else _NO_ROOM)
    return request.answered(*results)
