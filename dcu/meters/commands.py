"""Requests that somebody makes of a meter. Each that changes something is recorded, however it ends."""

from dcu.dlms.errors import Refusal
from dcu.dlms.services import HIGH_PRIORITY, Code, Request, Response, Service, code_name
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.security.credentials import Role

_ITEMS_NAMED = 8


async def send(
    meter: Meter, request: Request, role: Role, events: EventLog, who: str, origin: object = None
) -> Response | Refusal:
    """Raises what Meter.request raises."""
    priority = Priority.URGENT if request.invoke & HIGH_PRIORITY else Priority.REQUESTED
    answer = None
    try:
        answer = await meter.request(request, role, priority, origin)
    finally:
        if request.service is not Service.GET:
            status, text = _account(request, answer)
            events.record(Reason.COMMAND, status, f"{who}: {meter}: {text}".encode(), device_id=meter.record.device_id)
    return answer


def _account(request: Request, answer: Response | Refusal | None) -> tuple[int, str]:
    """The status and the words for a command. Its values stay out, since they may be secrets."""
    if isinstance(answer, Response):
        outcomes = [code_name(result.code) for result in answer.results]
        status = int(all(result.code == Code.SUCCESS for result in answer.results))
    else:
        outcomes, status = [str(answer or "no answer")] * len(request.items), 0 if answer else -1
    named = [f"{item} ({outcome})" for item, outcome in zip(request.items[:_ITEMS_NAMED], outcomes, strict=False)]
    more = f" and {len(outcomes) - len(named)} more" if len(outcomes) > len(named) else ""
    return status, f"{request.service.name.lower()} {', '.join(named)}{more}"
