"""A simulated meter's alarms on their way out."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NamedTuple

from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.gatekeeper import SecuritySetup
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm, EventNotification
from dcu.dlms.security import Insecure

_RETRIES = 3
_FIRST_DELAY = 20.0


class Alarm(NamedTuple):
    client: int
    message: DataNotification | EventNotification
    setup: SecuritySetup | None = None
    """Its policy protects the alarm."""


class Pusher:
    """An alarm that wants a confirm is repeated until it has one. A newer alarm takes its place."""

    def __init__(self, send: Callable[[int, bytes], None]) -> None:
        self._send = send
        self._timer: asyncio.TimerHandle | None = None
        self._alarm: Alarm | None = None
        self.unconfirmed: DataNotification | None = None

    def push(self, alarm: Alarm, repeats: int = 0) -> None:
        self.stop()
        raw = alarm.message.encode()
        self._send(alarm.client, alarm.setup.context().seal(raw) if alarm.setup else raw)
        if isinstance(alarm.message, DataNotification) and alarm.message.is_confirmed:
            self._alarm, self.unconfirmed = alarm, alarm.message
            if repeats < _RETRIES:
                self._timer = asyncio.get_running_loop().call_later(
                    _FIRST_DELAY * 2**repeats, self.push, alarm, repeats + 1
                )

    def takes(self, raw: bytes) -> bool:
        """Whether it is a confirm. One with less protection than its alarm had does not count."""
        context = self._alarm.setup.context() if self.unconfirmed and self._alarm and self._alarm.setup else None
        with contextlib.suppress(Insecure, DecodeError):
            plain = context.open(raw).plain if context else raw
            if plain[:1] == bytes([DataNotificationConfirm.TAG]):
                if self.unconfirmed and DataNotificationConfirm.read(Cursor(plain)).invoke == self.unconfirmed.invoke:
                    self.unconfirmed = None
                    self.stop()
                return True
        return False

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
