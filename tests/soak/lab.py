"""The substation, and what is seen at the meters and on the line."""

import asyncio
from collections import Counter, deque
from dataclasses import replace
from functools import partial
from unittest import mock

from dcu.clock import Clock
from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationRequest
from dcu.dlms.cosem import ClassId
from dcu.lab import shipment
from dcu.lab.cabinet import TimeServer
from dcu.lab.substation import Plan, Substation
from plc.emulator.line import INSTANT
from tests.support.security import ciphered, setup_of

IDLE_TIMEOUT = 10
"""Instead of minutes, which the daemon has to sit out after each salvage."""

_METERS, _LATECOMERS = 8, 2
_HISTORY, _CAPACITY = 2 * 3600, 60_000
_READING_CLIENT = 2
_HLS_PROOF = bytes.fromhex("091110")


class Nonces:
    """Of all that the daemon ciphers, wherever it goes."""

    def __init__(self, complaints):
        self.seen = set()
        self._complaints = complaints

    def note(self, message, title, candidates, where):
        """The key is the one that opens the message."""
        title = message.title or title
        for keys in candidates:
            if plain := message.open(keys.encryption, keys.authentication, title):
                self._use(keys.encryption, title, message.counter, where)
                if plain[-19:-16] == _HLS_PROOF and plain[0] in (0xC3, 0xC7):  # which takes a counter of its own
                    self._use(keys.encryption, title, int.from_bytes(plain[-16:-12]), where)
                return
        self._complaints.append(f"{where}: a message is under none of the keys that were given")

    def _use(self, key, title, counter, where):
        if (key, title, counter) in self.seen:
            self._complaints.append(f"{where}: the nonce {title.hex()} {counter} has come twice under one key")
        self.seen.add((key, title, counter))


class Lab:
    """Meters of every family, which write a row each minute and overwrite none."""

    def __init__(self, folder, seed, plc):
        self.plc = plc
        clock = Clock()
        plan = Plan(_METERS, int(clock.now()) - _HISTORY, seed, "mixed", secured=4, plc=plc)
        with mock.patch("dcu.lab.profile.deque", lambda maxlen: deque(maxlen=_CAPACITY)):
            self.substation = Substation(folder, plan, INSTANT, clock)
        self.time_server = TimeServer(clock)
        self.meters = self.substation.households
        self.latecomers = self.meters[-_LATECOMERS:]
        self.plain, self.rotated = self.meters[:2]
        self.complaints = []
        """From callbacks, which must not raise."""
        self.nonces = Nonces(self.complaints)
        self.switched = Counter()
        """By the number that the head-end gives each relay command as its argument."""
        self.password = None
        """The last that the plain meter's reading client has sent."""
        self.keys = {meter: [each.setup.keys for each in meter.model.securities.values()] for meter in self.meters}
        self._titles = {}
        self._moments = {}
        self.substation.line.taps.append(self._sniff)
        for meter in self.substation.meters.values():
            meter.on_command = partial(self._note_command, meter)
            meter.model.instrument.profiles[0].period = 60

    async def start(self):
        for meter in self.latecomers:
            await self.substation.set_power(meter, False)
        await self.substation.start()

    @property
    def powered(self):
        return [meter for meter in self.substation.meters.values() if meter.powered]

    def key_list(self):
        """With the keys that the meters have now."""
        macs = {meter: self.substation.mac_of(meter) for meter in self.meters if self.plc == "g3"}
        return shipment.key_list(self.meters, macs)

    def keys_of_rotated(self):
        return setup_of(self.rotated).keys

    async def at_next(self, moment, act, within=5):
        """Acts as the next `packet` is on the line, or as a `relay` has switched and the reply has not left."""
        done = asyncio.Event()
        self._moments[moment] = lambda: (act(), done.set())
        asyncio.get_running_loop().call_later(within, lambda: done.is_set() or self._reach(moment))
        await done.wait()

    def _reach(self, moment):
        if act := self._moments.pop(moment, None):
            act()

    def _note_command(self, meter, _time, _service, item):
        if item.class_id == ClassId.DISCONNECT_CONTROL:
            self.switched[number := axdr.decode(item.data).value] += 1
            if self.switched[number] > 1:
                self.complaints.append(f"{meter.name} has carried out relay command {number} twice")
            self._reach("relay")

    def _sniff(self, packet):
        meter = self.substation.line.stations.get(packet.mac)
        if meter and packet.datagram and not packet.uplink:
            client, _, payload = packet.datagram
            if payload[0] == AssociationRequest.TAG:
                self._note_greeting(meter, client, apdu.decode(payload))
            for message in ciphered([payload]):
                self.nonces.note(message, self._titles[meter], self.keys[meter], meter.name)
        self._reach("packet")

    def _note_greeting(self, meter, client, request):
        self._titles[meter] = request.system_title or self._titles.get(meter)
        if (meter, client) == (self.plain, _READING_CLIENT):
            self.password = request.secret
            # This meter only shows what the daemon has kept: after a lost reply either password is right.
            meter.policies[client] = replace(meter.policies[client], password=request.secret)
