"""Routes a request to whoever answers it: the concentrator's own objects, or a meter."""

import asyncio
from dataclasses import replace
from itertools import groupby

from dcu.clock import Clock
from dcu.dlms.cosem import ObjectTable
from dcu.dlms.errors import Refusal
from dcu.dlms.services import HIGH_PRIORITY, MAX_MESSAGE, Code, Request, Response, Result
from dcu.events import EventLog
from dcu.meters.families import Role
from dcu.meters.fleet import Fleet
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.objects import numbers
from dcu.objects.concentrator import Statistics, concentrator_objects
from dcu.objects.event_list import event_list
from dcu.objects.meter_information import meter_information
from dcu.objects.meter_list import meter_list
from dcu.objects.session import SessionSettings, session_objects


class Devices:
    def __init__(self, registry: Registry, fleet: Fleet, events: EventLog, clock: Clock) -> None:
        self._registry = registry
        self._fleet = fleet
        self.statistics = Statistics()
        self._shared = [meter_list(registry), event_list(events), *concentrator_objects(self.statistics, clock)]

    def concentrator(self, settings: SessionSettings) -> ObjectTable:
        """Device 0 as one session sees it."""
        return ObjectTable([*self._shared, *session_objects(settings)])

    def meter(self, device_id: int) -> Meter | None:
        return self._registry.get(device_id)

    async def ask_meter(
        self, meter: Meter, request: Request, settings: SessionSettings, origin: object
    ) -> Response | Refusal:
        """A list may mix the meter's objects with those that we keep about it. Raises what Meter.request raises."""
        role = Role(numbers.ROLES[settings.client])
        priority = Priority.URGENT if request.invoke & HIGH_PRIORITY else Priority.REQUESTED
        results: list[Result] = []
        for is_own, items in groupby(request.items, lambda item: numbers.is_own(item.obis)):
            part = replace(request, items=tuple(items))
            answer: Response | Refusal
            if is_own:
                answer = await ask(ObjectTable([meter_information(meter, self._registry, self._fleet)]), part)
            else:
                answer = await meter.request(part, role, priority, origin)
            if len(part.items) == len(request.items):
                return answer
            if isinstance(answer, Refusal) or _size(results) + _size(answer.results) > MAX_MESSAGE:
                answer = part.failed(Code.OTHER_REASON)
            results += answer.results
        return request.answered(*results)


async def ask(table: ObjectTable, request: Request) -> Response:
    """Items past the size limit of a reply are not carried out, and fail with other-reason."""
    results: list[Result] = []
    room = MAX_MESSAGE
    for item in request.items:
        if results:
            await asyncio.sleep(0)  # a long list must not hold up other sessions
        result = await table.answer_async(request.service, item) if room >= 0 else Result(Code.OTHER_REASON)
        room -= len(result.data or b"")
        results.append(result if room >= 0 else Result(Code.OTHER_REASON))
    return request.answered(*results)


def _size(results: list[Result] | tuple[Result, ...]) -> int:
    return sum(len(result.data or b"") for result in results)
