"""One request on its way through a meter's queue: how it is cut into parts, and what becomes of each."""

from dataclasses import dataclass, field, replace

from dcu.dlms import service_codec
from dcu.dlms.errors import ExceptionResponse, Refusal, ServiceError
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.services import MAX_MESSAGE, Code, Request, Response, Result, Service
from dcu.meters.gate import Priority, Ticket
from dcu.security.credentials import Role

_PATIENCE = 12
_GARBLED, _IGNORED, _BROKEN_OFF = 4, 6, 1  # what each failure costs of it
_NOT_TAKEN = (ServiceError.SERVICE_NOT_SUPPORTED, ServiceError.PDU_TOO_LONG)
_FAILED = Result(Code.OTHER_REASON)


class Unanswered(Exception):
    """The meter is there, but this request does not get through. It is given up, so that others can."""


@dataclass(slots=True, eq=False)
class Job:
    request: Request
    role: Role
    ticket: Ticket
    origin: object
    patient: bool
    repeatable: bool
    results: list[Result] = field(default_factory=list)
    _size: int = 0
    _singles_until: int = 0
    """Items before this one go one by one, because the meter did not cope with them as a list."""
    _refused_list: int = 0
    _trouble: int = 0

    @property
    def is_done(self) -> bool:
        return len(self.results) == len(self.request.items)

    @property
    def has_taken_effect(self) -> bool:
        return bool(self.results) and self.request.service is not Service.GET

    @property
    def line_priority(self) -> Priority:
        is_command = self.request.service is not Service.GET and self.ticket.priority < Priority.FIRMWARE
        return Priority.COMMAND if is_command else self.ticket.priority

    @property
    def shorter_list_limit(self) -> int:
        """Half of a list that was refused although each of its items passed alone; else 0."""
        return self._refused_list // 2 if len(self.results) == self._singles_until else 0

    def next_part(self, terms: Terms, list_limit: int) -> Request:
        """As many of the remaining items as the meter takes in one APDU."""
        done = len(self.results)
        lists = Conformance.MULTIPLE_REFERENCES in terms.conformance and done >= self._singles_until
        items = self.request.items[done : done + (list_limit if lists else 1)]
        while len(items) > 1:
            part = replace(self.request, items=items, with_list=True)
            if len(service_codec.encode(part)) <= terms.max_pdu:
                return part
            items = items[:-1]
        return replace(self.request, items=items, with_list=False)

    def take(self, part: Request, answer: Response | Refusal) -> Refusal | None:
        """A refusal is handed back if it is the answer to the whole request."""
        if isinstance(answer, Response):
            self._add(*answer.results)
        elif part.with_list and (part.service is Service.GET or _was_not_taken(answer)):
            self._singles_until, self._refused_list = len(self.results) + len(part.items), len(part.items)
        elif len(part.items) == len(self.request.items):
            return answer
        else:
            self._give_up(part)
        return None

    def garbled(self, part: Request) -> None:
        if self._is_hopeless(part, _GARBLED if self.patient else _PATIENCE):
            self._give_up(part)

    def failed(self, part: Request, *, ignored: bool) -> None:
        """The meter opened an association and then ignored the part, or else broke off its blocks."""
        if self._is_hopeless(part, _IGNORED if ignored else _BROKEN_OFF):
            if len(self.request.items) == 1:
                raise Unanswered
            self._give_up(part)

    def fail_the_rest(self) -> None:
        self._add(*[_FAILED] * (len(self.request.items) - len(self.results)))

    def _is_hopeless(self, part: Request, cost: int) -> bool:
        if part.with_list:
            self._singles_until, self._refused_list = len(self.results) + len(part.items), 0
            return False
        self._trouble += cost
        return self._trouble >= _PATIENCE

    def _give_up(self, part: Request) -> None:
        self._add(*[_FAILED] * len(part.items))
        self._refused_list = 0

    def _add(self, *results: Result) -> None:
        for result in results:
            self._size += len(result.data or b"")
            self.results.append(result if self._size <= MAX_MESSAGE else _FAILED)
        self._trouble = 0


def _was_not_taken(refusal: Refusal) -> bool:
    """Some meters report an error and act all the same, so only these reasons show that a command had no effect."""
    return isinstance(refusal, ExceptionResponse) and refusal.reason in _NOT_TAKEN
