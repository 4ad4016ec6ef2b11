"""What is remembered of the talk with one meter, across its links and associations."""

import math
import random

from dcu.dlms.services import INVOKE_ID

LATE_REPLY_LIMIT = 180.0
"""Seconds after which a reply that has not come is taken never to come."""

_IDS = bytes(range(INVOKE_ID + 1))
_FEWEST_IN_ROTATION = 4
_IDS_FOR_ONE_REQUEST = 3  # the name, the name again in a new association, and a command


class History:
    """Keeps late replies apart from current ones, and counts.

    A reply names its request by four bits alone. So an id that went unanswered is set aside for as long as the
    others last, and never used again while its reply may still come.
    """

    __slots__ = ("_clean", "_last_unanswered", "_quiet_until", "_unanswered", "errors", "last_heard", "round_trip")

    def __init__(self) -> None:
        # A random start, because the process before this one may have left replies on their way too.
        start = random.randrange(len(_IDS))
        self._clean = bytearray(_IDS[start:] + _IDS[:start])
        self._unanswered: dict[int, float] = {}
        self._last_unanswered = self._quiet_until = -math.inf
        self.last_heard: float | None = None
        self.errors = 0
        self.round_trip = 0.0

    def absorb(self, other: "History") -> None:
        """Takes over what was noted before it was known which meter a link leads to."""
        for invoke_id, time in other._unanswered.items():
            self.unanswered(invoke_id, max(time, self._unanswered.get(invoke_id, time)))
        self._last_unanswered = max(self._last_unanswered, other._last_unanswered)
        self.last_heard = other.last_heard or self.last_heard

    def delay_for_ids(self, now: float) -> float:
        """How long until there are safe ids for another request."""
        lacking = _IDS_FOR_ONE_REQUEST - len(self._clean)
        safe_at = sorted(self._unanswered.values())[lacking - 1] + LATE_REPLY_LIMIT if lacking > 0 else now
        return max(safe_at, self._quiet_until) - now

    def next_id(self, now: float) -> int:
        """Safe once `delay_for_ids` has passed."""
        if len(self._clean) < _FEWEST_IN_ROTATION:
            oldest = min(self._unanswered, key=self._unanswered.__getitem__)
            if not self._clean or now - self._unanswered[oldest] >= LATE_REPLY_LIMIT:
                del self._unanswered[oldest]
                self._clean.insert(0, oldest)
        self._clean.append(self._clean.pop(0))
        return self._clean[-1]

    def unanswered(self, invoke_id: int | None, now: float) -> None:
        self._last_unanswered = max(self._last_unanswered, now)
        self.set_aside(invoke_id, now)

    def keep_quiet_after_loss(self, since: float) -> None:
        """If anything went unanswered since then, no request follows until its replies can no longer come."""
        if self._last_unanswered >= since:
            self.keep_quiet_until(self._last_unanswered + LATE_REPLY_LIMIT)

    def keep_quiet_until(self, time: float) -> None:
        self._quiet_until = max(self._quiet_until, time)

    def set_aside(self, invoke_id: int | None, now: float) -> None:
        if invoke_id is not None:
            if invoke_id in self._clean:
                self._clean.remove(invoke_id)
            self._unanswered[invoke_id] = now

    def in_doubt(self, now: float) -> bool:
        """Whether a reply without an id might belong to an earlier request."""
        return now - self._last_unanswered < LATE_REPLY_LIMIT
