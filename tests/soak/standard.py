"""The head-ends that speak standard DLMS: one that calls, and one that takes deliveries."""

import asyncio
import contextlib
from collections import Counter

from dcu.clock import Clock
from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationResponse, ReleaseResponse
from dcu.dlms.ciphering import TAGS, Ciphered
from dcu.dlms.data import u32
from dcu.dlms.greeting import Rejected
from dcu.dlms.services import Service
from dcu.lab.receiver import reset
from tests.soak.unit import DLMS_PORT, HOST, RECEIVER_PORT
from tests.soak.waiting import PATIENCE, Broken, NotNow, check
from tests.support import dlms_door, mdc
from tests.support.dlms_door import COUNTER, PUBLIC, SAPS, keys_of
from tests.support.hes import DISCONNECT, RECONNECT, plain


class _SniffedWire(dlms_door.Wire):
    nonces = title = None

    async def receive(self):
        *addresses, raw = await super().receive()
        inner = raw
        if raw[0] in (AssociationResponse.TAG, ReleaseResponse.TAG):
            inner = (message := apdu.decode(raw)).user_information
            self.title = getattr(message, "system_title", None) or self.title
        if inner and inner[0] in TAGS:
            self.nonces.note(Ciphered.decode(inner), self.title, [keys_of()], "the DLMS server")
        return *addresses, raw


class Caller:
    def __init__(self, lab, numbers):
        self._lab, self._numbers = lab, numbers
        self._meter = lab.meters[5]
        self._commanded_at, self._was_cut_off = 0, False

    async def switch(self):
        """Raises NotNow."""
        try:
            wire = _SniffedWire(*await asyncio.open_connection(HOST, DLMS_PORT))
            wire.nonces = self._lab.nonces
            with contextlib.closing(wire.writer):
                async with asyncio.timeout(PATIENCE):
                    await self._switch(wire)
        except (OSError, asyncio.IncompleteReadError, dlms_door.Refused, Rejected) as error:
            self._was_cut_off = True
            raise NotNow(repr(error)) from None

    async def _switch(self, wire):
        public = await dlms_door.Mdc(wire, PUBLIC).open()
        counter, devices = await _read(public, COUNTER), {name: sap for sap, name in await _read(public, SAPS)}
        check(counter >= self._commanded_at, f"the DLMS server's counter has run back from {self._commanded_at}")
        if self._was_cut_off and self._commanded_at:
            with contextlib.suppress(dlms_door.Refused):
                await dlms_door.Mdc(wire, counter=self._commanded_at - 1).greet()
                raise Broken(f"the DLMS server takes the counter {self._commanded_at} of a command again")
        self._was_cut_off = False
        if (device := devices.get(self._meter.name.encode())) is None:
            raise NotNow(f"{self._meter.name} is no logical device")
        client = await dlms_door.Mdc(wire, device=device, counter=counter).open()
        for method in DISCONNECT, RECONNECT:
            if code := await client.action(method, u32(number := next(self._numbers))):
                raise NotNow(f"the relay command has the result {code}")
            check(self._lab.switched[number], f"relay command {number} is acknowledged, and was not carried out")
            self._commanded_at = client.counter


async def _read(client, target):
    if (result := await client.result(Service.GET, target)).code:
        raise NotNow(f"{target} has the result {result.code}")
    return plain(axdr.decode(result.data))


class Receiver(mdc.Recipient):
    def __init__(self, lab):
        super().__init__(Clock())
        self._lab = lab
        self._noted = 0
        self.port = RECEIVER_PORT

    def note_nonces(self):
        for frame in self.frames[self._noted :]:
            self._lab.nonces.note(Ciphered.decode(frame.apdu), None, [keys_of()], "a delivery")
        self._noted = len(self.frames)

    async def drop(self, writer):
        """For `fault`: the message has been read, and is neither kept nor confirmed."""
        reset(writer)
        return True

    def has(self, rows, alarms):
        """`rows` are the meters' own, by meter and profile, and `alarms` the numbers of events. Raises NotNow."""
        kept = self.kept()
        for (meter, profile), wanted in rows.items():
            came = kept.get((meter.name, f"7/{str(profile.obis).removesuffix('.255')}"), [])
            found = Counter(repr([time, *plain(axdr.decode(row))[1:]]) for time, row in came)
            if missing := Counter(map(repr, wanted)) - found:
                raise NotNow(f"{meter.name} {profile.obis} lacks {missing.total()}, such as {list(missing)[:3]}")
        if missing := alarms - {alarm.number for alarm in self.alarms}:
            raise NotNow(f"the alarms {sorted(missing)} have not come")
        return True
