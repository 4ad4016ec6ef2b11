"""Routes a request to whoever answers it: the concentrator's own objects, the cache, or a meter."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from dcu.dlms.cosem import CosemObject, ObjectTable
from dcu.dlms.errors import Refusal
from dcu.dlms.services import HIGH_PRIORITY, MAX_MESSAGE, Code, Request, Response, Result, Service
from dcu.meters.families import Role
from dcu.meters.fleet import Fleet
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.objects import numbers
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.concentrator import Statistics
from dcu.objects.meter_information import meter_information
from dcu.objects.session import SessionSettings, session_objects
from dcu.profiles.queries import NotCachedYet

_NO_ROOM = Result(Code.OTHER_REASON)


class Devices:
    def __init__(
        self,
        shared: Iterable[CosemObject],
        statistics: Statistics,
        registry: Registry,
        fleet: Fleet,
        profiles: CachedProfiles,
    ) -> None:
        self._shared = list(shared)
        self.statistics = statistics
        self._registry = registry
        self._fleet = fleet
        self._profiles = profiles

    def concentrator(self, settings: SessionSettings) -> ObjectTable:
        """Device 0 as one session sees it."""
        return ObjectTable([*self._shared, *session_objects(settings)])

    def meter(self, device_id: int) -> Meter | None:
        return self._registry.get(device_id)

    async def ask_meter(
        self, meter: Meter, request: Request, settings: SessionSettings, origin: object
    ) -> Response | Refusal:
        """In a list, the cache answers first, then the meter, then the objects that we keep about the meter.

        Raises NotCachedYet, and what Meter.request raises.
        """
        results = await self._from_cache(meter, request, settings) if request.service is Service.GET else {}
        rest = {position: item for position, item in enumerate(request.items) if position not in results}
        ours = {position: item for position, item in rest.items() if numbers.is_own(item.obis)}
        if theirs := {position: item for position, item in rest.items() if position not in ours}:
            part = replace(request, items=tuple(theirs.values()))
            priority = Priority.URGENT if request.invoke & HIGH_PRIORITY else Priority.REQUESTED
            answer = await meter.request(part, Role(numbers.ROLES[settings.client]), priority, origin)
            if len(theirs) == len(request.items):
                return answer
            answer = part.failed(Code.OTHER_REASON) if isinstance(answer, Refusal) else answer
            results.update(zip(theirs, answer.results, strict=True))
        if ours:
            information = meter_information(meter, self._fleet, self._profiles)
            table = ObjectTable([information, self._profiles.listing(meter)])
            results.update(
                zip(ours, (await ask(table, replace(request, items=tuple(ours.values())))).results, strict=True)
            )
        room, fitting = MAX_MESSAGE, []
        for _, result in sorted(results.items()):
            room -= len(result.data or b"")
            fitting.append(result if room >= 0 else _NO_ROOM)
        return request.answered(*fitting)

    async def _from_cache(self, meter: Meter, request: Request, settings: SessionSettings) -> dict[int, Result]:
        results, room, later = {}, MAX_MESSAGE, False
        for position, item in enumerate(request.items):
            if (settings.cache or numbers.is_own(item.obis)) and self._profiles.answers(meter, item):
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


async def ask(table: ObjectTable, request: Request) -> Response:
    """Items past the size limit of a reply are not carried out, and fail with other-reason."""
    results: list[Result] = []
    room = MAX_MESSAGE
    for item in request.items:
        if results:
            await asyncio.sleep(0)  # a long list must not hold up other sessions
        result = await table.answer_async(request.service, item) if room >= 0 else _NO_ROOM
        room -= len(result.data or b"")
        results.append(result if room >= 0 else _NO_ROOM)
    return request.answered(*results)
