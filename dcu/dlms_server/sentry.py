"""What is recorded about those who come to the door."""

from dcu.dlms.security import Flaw
from dcu.events.log import EventLog
from dcu.events.reasons import LOCAL_ACCESS, Incident, Reason
from dcu.objects.session import Peer
from dcu.security.counters import WARNING_LEVEL, FrameCounter

_INCIDENTS = {Flaw.REPLAY: Incident.REPLAY, Flaw.BAD_TAG: Incident.BAD_TAG, Flaw.UNPROTECTED: Incident.UNPROTECTED}


class Sentry:
    """It locks nobody out, since keys cannot be guessed and a stranger could then shut out the head-end."""

    def __init__(self, events: EventLog, failures_for_alarm: int) -> None:
        self._events = events
        self._failures_for_alarm = failures_for_alarm
        self._failures: dict[bytes, int] = {}
        """In a row, for each client and port."""

    def flawed(self, peer: Peer, flaw: Flaw) -> None:
        self._events.incident(_INCIDENTS[flaw], f"{peer}: a message was refused: {flaw}", source=peer.address)

    def failed(self, peer: Peer) -> None:
        count = self._failures[peer.common_name] = self._failures.get(peer.common_name, 0) + 1
        if count % self._failures_for_alarm == 0:
            text = f"{peer}: {count} associations in a row have failed"
            self._events.incident(Incident.AUTHENTICATION_FAILED, text, source=peer.address)

    def authenticated(self, peer: Peer) -> None:
        self._failures.pop(peer.common_name, None)

    def refused(self, peer: Peer, reason: str) -> None:
        self._events.incident(Incident.CONNECTION_REFUSED, f"refused {peer}: {reason}", source=peer.address)

    def came_locally(self, peer: Peer) -> None:
        self._events.record(Reason.CONNECTION, LOCAL_ACCESS, str(peer).encode(), source=peer.address)

    def look_at(self, peer: Peer, counter: FrameCounter) -> None:
        if counter.last >= WARNING_LEVEL and not counter.warned:
            counter.warned = True
            self._events.incident(Incident.COUNTER_ENDING, f"{peer}: our frame counter is at {counter.last}")
