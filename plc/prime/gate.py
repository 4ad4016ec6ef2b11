"""Puts out the nodes that the modem has let register, but that are not admitted."""

import asyncio
import contextlib
from collections.abc import Collection, Iterable

from plc.modem import Admission, Listener
from plc.prime.dialogue import Dialogue
from plc.prime.numbers import NODE_ADDRESSES, Pib
from plc.prime.tuner import Tuner

NO_KEY = "its device-unique key is not known"

_FIRST_PAUSE, _LONGEST_PAUSE = 60.0, 3600.0


class Anyone:
    def admits(self, mac: bytes) -> bool:
        return True

    def allow_list(self) -> None:
        return None

    def key(self, mac: bytes) -> None:
        return None

    def keyed(self) -> Collection[bytes]:
        return ()


class Gate:
    """A node that is put out registers again, and each round costs air time. So the rounds grow rare.

    No data passes to or from it in between.
    """

    def __init__(self, admission: Admission, tuner: Tuner, listener: Listener) -> None:
        self._admission = admission
        self._tuner = tuner
        self._listener = listener
        self._due: dict[bytes, float] = {}
        self._pauses: dict[bytes, float] = {}
        self._changed = asyncio.Event()

    def objection(self, mac: bytes) -> str | None:
        if not self._admission.admits(mac):
            return "it is not admitted"
        if self._tuner.options.security_profile and self._tuner.secured and self._admission.key(mac) is None:
            return NO_KEY
        return None

    def lets_in(self, mac: bytes) -> bool:
        return not self._tuner.unsafe and self.objection(mac) is None

    def check(self, registered: Iterable[bytes]) -> None:
        for mac in registered:
            if (reason := self.objection(mac)) is None:
                self._due.pop(mac, None)
                self._pauses.pop(mac, None)
            elif mac not in self._due and len(self._due) < len(NODE_ADDRESSES):
                pause = self._pauses.pop(mac, 0)
                self._due[mac] = asyncio.get_running_loop().time() + pause
                if len(self._pauses) >= len(NODE_ADDRESSES):
                    del self._pauses[next(iter(self._pauses))]
                self._pauses[mac] = min(max(2 * pause, _FIRST_PAUSE), _LONGEST_PAUSE)
                self._changed.set()
                self._listener.node_refused(mac, reason)

    async def run(self, dialogue: Dialogue) -> None:
        while True:
            self._changed.clear()
            mac = min(self._due, key=self._due.__getitem__, default=None)
            if mac is not None and self._due[mac] <= asyncio.get_running_loop().time():
                del self._due[mac]
                if self.objection(mac):
                    await dialogue.set(Pib.UNREGISTER, mac)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(None if mac is None else self._due[mac]):
                    await self._changed.wait()
