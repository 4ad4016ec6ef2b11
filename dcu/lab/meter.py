"""A simulated meter as its clients see it: associations, access rights and objects."""

import contextlib
import math
import random
from collections.abc import Callable
from functools import partial

from dcu.clock import Clock
from dcu.dlms import apdu, ciphering
from dcu.dlms.ciphering import Ciphered, Under
from dcu.dlms.cosem import CURRENT_ASSOCIATION, Attribute, ClassId, CosemObject, ObjectTable
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import NULL, Data, array, enum, i8, octets, structure, u8, u16
from dcu.dlms.security import Flaw, Insecure
from dcu.dlms.selection import Column
from dcu.dlms.server import Association
from dcu.dlms.services import CONFIRMED, Code, Item, Request, Result, Service
from dcu.lab.flash import minds_time
from dcu.lab.happenings import Happening
from dcu.lab.household import Load
from dcu.lab.instrument import Instrument
from dcu.lab.meter_clock import MeterClock
from dcu.lab.models.base import PRE_ESTABLISHED, PUBLIC, Model
from dcu.lab.pushes import Pusher
from dcu.lab.security import factory_key
from plc.modem import Datagram

SERVER_ADDRESS = 1
_EVERY_SERVER = 0
IDLE_TIMEOUT = 180
LOCK_OUT_AFTER = 5
LOCK_OUT_TIME = 3600

_FAILURES = {None: Happening.AUTHENTICATION_FAILED, Flaw.REPLAY: Happening.REPLAY}


def _is_broadcast(raw: bytes) -> bool:
    if raw[:1] in (b"\xc1", b"\xc3"):
        return len(raw) > 2 and not raw[2] & CONFIRMED
    with contextlib.suppress(DecodeError):
        return bool(raw) and raw[0] in ciphering.TAGS and Ciphered.decode(raw).under is Under.BROADCAST
    return False


class SimulatedMeter:
    """It holds one association at a time, forgets an idle one, and locks out a client that keeps guessing."""

    def __init__(self, name: str, model: type[Model], load: Load, clock: Clock, installed: int) -> None:
        dice = random.Random(name)
        self.name = name
        self.serial = name.encode()
        self.mac = b"\x02\x00" + int(name[-8:]).to_bytes(4)
        self.relay: bytes | None = None
        self.phase = 1 + int(name[-8:]) % 3
        self.key: bytes | None = factory_key(name, "network")
        self.on_command: Callable[[int, Service, Item], None] = lambda _time, _service, _item: None
        """Told of each Set and Action that is carried out, but for image transfer."""
        self.on_push: Callable[[Datagram], None] = lambda _: None
        self.pusher = Pusher(lambda client, raw: self.on_push(Datagram(SERVER_ADDRESS, client, raw)))
        self.has_push_client = True
        """Over HDLC it has none, and pushes in its management's association."""
        self.cover_is_open = False
        self.failures: list[Flaw | None] = []
        """The latest messages that it held against a client; None for a failed authentication."""
        self._alarms = 0
        self._limiter_order: bytes | None = None
        """An emergency comes hundreds of times, and until another command each repeat would change nothing."""
        self._clock = clock
        self._client = PUBLIC
        self._association: Association | None = None
        self._last_request = 0.0
        self._wrong_guesses = 0
        self._locked_until = -math.inf
        meter_clock = MeterClock(model.zone, dice.randint(-12, 12), model.sign)
        self._instrument = Instrument(load, meter_clock, installed, dice.getrandbits(64))
        self._instrument.read_column = self._read_column
        self.drawn_at = self._instrument.drawn_at
        self.model = model(name, self._instrument, self._can_capture)
        self.policies = self.model.policies()
        association = CosemObject(ClassId.ASSOCIATION, CURRENT_ASSOCIATION, {2: Attribute(self._object_list)})
        secure = (entry for security in self.model.securities.values() for entry in security.cosem())
        timeless = [*self.model.identity(), association, *secure]
        self._timeless = {entry.obis for entry in timeless}
        self.objects = ObjectTable([*timeless, self.model.clock(), *self.model.metering()])
        self.model.record(Happening.POWER_UP)

    @property
    def powered(self) -> bool:
        return self._instrument.powered

    @property
    def instrument(self) -> Instrument:
        """Its state now, as its display would show it."""
        self._instrument.advance(int(self._clock.now()))
        return self._instrument

    def set_power(self, time: int, on: bool) -> None:
        self._instrument.advance(time)
        self._instrument.set_power(on)
        if not on:
            self.connection_closed()
            self.pusher.stop()
            self.model.flash.lose_power()

    def set_cover(self, time: int, is_open: bool) -> None:
        """The terminal cover. Without power the meter notices nothing."""
        self._instrument.advance(time)
        self.cover_is_open = is_open
        self._alarms += is_open
        if self.powered:
            self.model.record(Happening.COVER_OPENED if is_open else Happening.COVER_CLOSED)

    def set_firmware(self, time: int, version: bytes) -> None:
        self._instrument.advance(time)
        self.model.flash.run(version)

    def raise_cover_alarm(self) -> None:
        alarm = self.model.cover_alarm(self._alarms)
        for client, security in self.model.securities.items():
            if security.role == "management" and not self.has_push_client:
                alarm = alarm._replace(client=client, setup=security.setup)
        if self.powered:
            self.pusher.push(alarm)

    def carry_out(self, time: int, service: Service, item: Item) -> Result:
        """Without regard to rights."""
        # Catching up takes a while, and thousands of meters are asked for their names as the lab starts.
        is_timeless = service is Service.GET and item.obis in self._timeless
        if minds_time(service, item) if item.class_id == ClassId.IMAGE_TRANSFER else not is_timeless:
            self._instrument.advance(time)
        return self.objects.answer(service, item)

    def connection_closed(self) -> None:
        self._association = None

    def receive(self, datagram: Datagram) -> list[Datagram]:
        client, server, raw = datagram
        if self.pusher.takes(raw):
            return []
        now = self._clock.now()
        if not self.powered or server not in (SERVER_ADDRESS, _EVERY_SERVER) or self.model.flash.is_restarting(now):
            return []
        if now - self._last_request >= IDLE_TIMEOUT:
            self._association = None
        held = self._association if self._association and self._association.is_open else None
        if client == PRE_ESTABLISHED:
            self._obey_pre_established(int(now), raw)
        if client not in self.policies:
            return []
        if server == _EVERY_SERVER or _is_broadcast(raw):
            # It neither gets an answer nor keeps the association open.
            if held and client == self._client and isinstance(request := held.receive(raw), Request):
                self._answer(int(now), client, request.service, request.items[0])
            return []
        association = (
            held if held and client == self._client else Association(self.policies[client], self._note_failure)
        )
        locked_out = now < self._locked_until and client != PUBLIC
        outcome = association.receive(raw, admit=not (held or locked_out))
        if association.is_open:
            self._association, self._client, self._last_request = association, client, now
        if isinstance(outcome, Request):
            results = map(partial(self._answer, int(now), client, outcome.service), outcome.items)
            outcome = association.respond(outcome.answered(*results))
        if self.model.flash.is_restarting(now):
            self.connection_closed()
        return [Datagram(SERVER_ADDRESS, client, reply) for reply in outcome]

    def _obey_pre_established(self, time: int, raw: bytes) -> None:
        """That client has no handshake, so it names itself in each message."""
        if (setup := self.model.pre_established()) is None:
            return
        try:
            opened = setup.context().open(raw)
            if opened.counter is not None:
                if opened.counter <= setup.received[opened.under]:
                    raise Insecure(Flaw.REPLAY)
                setup.received[opened.under] = opened.counter
        except Insecure as error:
            self._log_failure(error.flaw)
            return
        with contextlib.suppress(DecodeError):
            request = None if opened.plain == self._limiter_order else apdu.decode(opened.plain)
            if isinstance(request, Request) and request.service is not Service.GET:
                self._answer(time, PRE_ESTABLISHED, request.service, request.items[0])
                self._limiter_order = opened.plain if request.items[0].class_id == ClassId.LIMITER else None

    def _log_failure(self, flaw: Flaw | None) -> None:
        self.failures[:] = [*self.failures[-99:], flaw]
        self._instrument.advance(int(self._clock.now()))
        self.model.record(_FAILURES.get(flaw, Happening.DECIPHERING_FAILED))

    def _note_failure(self, flaw: Flaw | None) -> None:
        self._log_failure(flaw)
        if flaw in (None, Flaw.BAD_TAG):
            self._wrong_guesses += 1
            if self._wrong_guesses % LOCK_OUT_AFTER == 0:
                self._locked_until = self._clock.now() + LOCK_OUT_TIME

    def _answer(self, time: int, client: int, service: Service, item: Item) -> Result:
        if not self.objects.find(item.class_id, item.obis):
            other_class = any(entry.obis == item.obis for entry in self.objects)
            return Result(Code.OBJECT_CLASS_INCONSISTENT if other_class else Code.OBJECT_UNDEFINED)
        rights = self.model.broadcast_rights
        if not (item.class_id in rights if client == PRE_ESTABLISHED else self.model.permits(client, service, item)):
            return Result(Code.READ_WRITE_DENIED)
        result = self.carry_out(time, service, item)
        if service is not Service.GET:
            self._limiter_order = None
        if service is not Service.GET and result.code == Code.SUCCESS and item.class_id != ClassId.IMAGE_TRANSFER:
            self.on_command(time, service, item)
        return result

    def _can_capture(self, column: Column) -> bool:
        source = self.objects.find(column.class_id, column.obis)
        return source is not None and column.class_id in (ClassId.DATA, ClassId.REGISTER) and column.attribute == 2

    def _read_column(self, column: Column) -> Data:
        source = self.objects.find(column.class_id, column.obis)
        value = source and source.attributes[column.attribute].read()
        assert isinstance(value, Data)
        return value

    def _object_list(self) -> Data:
        def entry(target: CosemObject) -> Data:
            def may(service: Service, index: int) -> bool:
                return self.model.permits(self._client, service, Item(target.class_id, target.obis, index))

            def mode(index: int) -> int:
                writable = index in target.attributes and target.attributes[index].write is not None
                return may(Service.GET, index) | (writable and may(Service.SET, index)) << 1

            attributes = array(structure(i8(n), enum(mode(n)), NULL) for n in (1, *target.attributes))
            methods = array(structure(i8(n), enum(int(may(Service.ACTION, n)))) for n in target.methods)
            version = u8(int(target.class_id in (ClassId.PROFILE, ClassId.ASSOCIATION)))
            return structure(u16(target.class_id), version, octets(bytes(target.obis)), structure(attributes, methods))

        visible = (
            t for t in self.objects if self.model.permits(self._client, Service.GET, Item(t.class_id, t.obis, 1))
        )
        return array(map(entry, visible))
