"""The relay and the limiter that trips it, classes 70 and 71."""

from collections.abc import Callable
from enum import IntEnum

from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import U32_MAX, Data, array, boolean, enum, i8, octets, structure, u16, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code
from dcu.dlms.timestamp import DateTime
from dcu.lab.happenings import Happening
from dcu.lab.meter_clock import MeterClock

IMPORT_POWER = Obis(1, 0, 1, 7, 0)

_ALWAYS_ON = 0
_MODES_THAT_RECONNECT = (2, 4)  # in the others the customer must press the button


class RelayState(IntEnum):
    DISCONNECTED = 0
    CONNECTED = 1
    READY = 2


class Relay:
    def __init__(self, on_switch: Callable[[Happening], None]) -> None:
        self._on_switch = on_switch
        self._mode = 2
        self.state = RelayState.CONNECTED

    @property
    def can_trip(self) -> bool:
        return self.state is RelayState.CONNECTED and self._mode != _ALWAYS_ON

    def trip(self) -> None:
        self._switch(RelayState.READY, Happening.LOCAL_DISCONNECT)

    def cosem(self) -> CosemObject:
        attributes = {
            2: Attribute(lambda: boolean(self.state is RelayState.CONNECTED)),
            3: Attribute(lambda: enum(self.state)),
            4: Attribute(lambda: enum(self._mode), lambda data: setattr(self, "_mode", data.as_int(0, 6))),
        }
        methods = {1: self._disconnect, 2: self._reconnect}
        return CosemObject(ClassId.DISCONNECT_CONTROL, Obis(0, 0, 96, 3, 10), attributes, methods)

    def _disconnect(self, _: Data) -> None:
        if self._mode == _ALWAYS_ON:
            raise AccessError(Code.READ_WRITE_DENIED)
        self._switch(RelayState.DISCONNECTED, Happening.REMOTE_DISCONNECT)

    def _reconnect(self, _: Data) -> None:
        """Succeeds without effect unless the relay is disconnected; after a trip, disconnect first."""
        if self.state is RelayState.DISCONNECTED and self._mode in _MODES_THAT_RECONNECT:
            self._switch(RelayState.CONNECTED, Happening.REMOTE_CONNECT)
        elif self.state is RelayState.DISCONNECTED:
            self._switch(RelayState.READY, Happening.RELAY_READY)

    def _switch(self, state: RelayState, event: Happening) -> None:
        if state is not self.state:
            self.state = state
            self._on_switch(event)


class Limiter:
    """Watches import power. All times are by the meter's clock."""

    def __init__(self, clock: MeterClock, now: Callable[[], int]) -> None:
        self._clock = clock
        self._now = now
        self._numbers = {"normal": 11_000, "emergency": 1_000, "over": 60, "under": 60}
        self._groups = [1]
        self._emergency = structure(u16(0), octets(DateTime().encode()), u32(0))
        self._emergency_id, self._emergency_span = 0, range(0)
        self._over_since: int | None = None
        self.was_written = False
        """As delivered, its threshold is above what any household draws."""

    def next_change(self, time: int, watts: int) -> int | None:
        """Notes the power from `time` on, and says when the limiter next needs to look."""
        if watts <= self._threshold(time):
            self._over_since = None
        elif self._over_since is None:
            self._over_since = time
        moments = [self._emergency_span.start, self._emergency_span.stop]
        if self._over_since is not None:
            moments.append(max(self._over_since + self._numbers["over"], time + 1))
        return min((moment for moment in moments if moment > time), default=None)

    def is_due(self, time: int) -> bool:
        return self._over_since is not None and time >= self._over_since + self._numbers["over"]

    def cosem(self, obis: Obis) -> CosemObject:
        def number(name: str) -> Attribute:
            def write(data: Data) -> None:
                self._numbers[name] = data.as_int(0, U32_MAX)
                self.was_written = True

            return Attribute(lambda: u32(self._numbers[name]), write)

        def set_groups(data: Data) -> None:
            self._groups = [group.as_int(0, 0xFFFF) for group in data.as_array()]

        scripts = octets(bytes(Obis(0, 0, 10, 0, 106)))
        attributes = {
            2: constant(structure(u16(ClassId.REGISTER), octets(bytes(IMPORT_POWER)), i8(2))),
            3: Attribute(lambda: u32(self._threshold(self._now()))),
            4: number("normal"),
            5: number("emergency"),
            6: number("over"),
            7: number("under"),
            8: Attribute(lambda: self._emergency, self._set_emergency),
            9: Attribute(lambda: array(map(u16, self._groups)), set_groups),
            10: Attribute(lambda: boolean(self._in_emergency(self._now()))),
            11: constant(structure(structure(scripts, u16(1)), structure(scripts, u16(0)))),
        }
        return CosemObject(ClassId.LIMITER, obis, attributes)

    def _in_emergency(self, time: int) -> bool:
        return self._emergency_id in self._groups and time in self._emergency_span

    def _threshold(self, time: int) -> int:
        return self._numbers["emergency" if self._in_emergency(time) else "normal"]

    def _set_emergency(self, data: Data) -> None:
        profile_id, activation, duration = data.as_fields(3)
        start = self._clock.read(activation)
        span = range(start, start + duration.as_int(0, U32_MAX))
        self._emergency, self._emergency_id, self._emergency_span = data, profile_id.as_int(0, 0xFFFF), span
        self.was_written = True
