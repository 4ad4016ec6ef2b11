"""The simulated substation: a modem on a pseudo-terminal, households on the power line, and a balancing meter."""

import random
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dcu.clock import Clock
from dcu.lab import iec_bus, shipment
from dcu.lab.bus import Bus
from dcu.lab.household import Household
from dcu.lab.iec_meter import ReadoutMeter
from dcu.lab.journal import Journal
from dcu.lab.meter import SimulatedMeter
from dcu.lab.models.base import Model
from dcu.lab.models.energa import BALANCING_NAME, Energa, SecuredEnerga
from dcu.lab.models.idis import Idis
from dcu.lab.models.spodes import Spodes
from dcu.lab.tcp_port import TcpPort
from plc.emulator.g3_figures import CENELEC_A, REBUILT
from plc.emulator.g3_modem import G3Emulator
from plc.emulator.g3_node import eui64
from plc.emulator.line import PowerLine, Timing
from plc.emulator.prime_firmware import REBUILT_NODES
from plc.emulator.prime_modem import PrimeEmulator
from plc.modem import Datagram

MAX_METERS = 2000
MAX_ON_BUS = 32
TIMINGS = {"prime": Timing(), "g3": CENELEC_A}
FAMILIES: dict[str, list[type[Model]]] = {
    "energa": [Energa],
    "idis": [Idis],
    "spodes": [Spodes],
    "mixed": [Energa, Idis, Spodes, Energa],
}
"""The models that a line's meters have in turn."""

_CABLE_LOSS = 0.03
_SWITCH_EVERY = 8
_COUNTER_RESERVE = 1_000_000
_LEVEL_SHARES = (45, 30, 15, 10)


@dataclass(frozen=True, slots=True)
class Plan:
    """What makes one substation differ from another."""

    meters: int
    installed: int
    """When the meters began to record."""
    seed: int = 0
    family: str = "energa"
    balancing_port: int = 0
    secured: int = 0
    """One Energa meter in so many demands HLS and ciphering; 0 for none."""
    plc: str = "prime"
    radio: bool = False
    """On G3, every fifth meter is reached by radio alone."""
    on_bus: int = 0
    """How many more meters are on RS-485."""
    iec: int = 0
    """How many give IEC 62056-21 readouts, on another bus. One in mode E comes with them."""


class _Feeder:
    """All that the transformer delivers."""

    def __init__(self, meters: list[SimulatedMeter]) -> None:
        self._meters = meters
        self._last = (-1, 0)

    def watts(self, slot: int) -> int:
        if self._last[0] != slot:
            drawn = [meter.drawn_at(slot) for meter in self._meters]
            self._last = slot, round(sum(drawn) + _CABLE_LOSS * sum(map(abs, drawn)))
        return self._last[1]


class Substation:
    def __init__(self, folder: Path, plan: Plan, timing: Timing, clock: Clock, loss: float = 0.0) -> None:
        """Takes up where the journal in `folder` ends."""
        self._clock = clock
        self.line = PowerLine(timing, plan.seed, loss)
        self.households = _households(plan, clock)
        self.modem: PrimeEmulator | G3Emulator
        if plan.plc == "g3":
            self.modem = G3Emulator(self.line, folder / "modem", tables=REBUILT, radio=plan.radio)
            self.modem.network.by_radio = {meter.mac for meter in self.households[4::5] if plan.radio}
        else:
            self.modem = PrimeEmulator(
                self.line, folder / "modem", max_nodes=REBUILT_NODES, versions=folder / "lab-modems.json"
            )
        self.on_bus = [_meter(plan, MAX_METERS + number, clock) for number in range(1, plan.on_bus + 1)]
        zone = FAMILIES[plan.family][0].zone
        self.in_mode_c = [ReadoutMeter(n, plan.seed, zone, clock, plan.installed) for n in range(1, plan.iec + 1)]
        self.in_mode_e = [_meter(plan, MAX_METERS + MAX_ON_BUS + 1, clock)] if plan.iec else []
        self.iec_bus = iec_bus.IecBus([*self.in_mode_c, *self.in_mode_e], folder / iec_bus.PORT, plan.seed)
        self.line.stations = {meter.mac: meter for meter in self.households}
        self.balancing = SimulatedMeter(BALANCING_NAME, Energa, _Feeder(self.households), clock, plan.installed)
        self.balancing_port = TcpPort(self.balancing, plan.balancing_port)
        self.meters = {
            meter.name: meter for meter in (self.balancing, *self.households, *self.on_bus, *self.iec_bus.stations)
        }
        self.key_list = shipment.key_list(
            self.meters.values(), {meter: self.mac_of(meter) for meter in self.households if plan.plc == "g3"}
        )
        """As the meters were delivered."""
        self._journal = Journal(folder / "lab-journal.jsonl")
        self._journal.replay(self.meters)
        self._counters = folder / "lab-counters.json"
        shipment.restore_counters(self._counters, self.meters.values())
        for meter in self.meters.values():
            meter.on_command = partial(self._journal.command, meter.name)
            meter.model.flash.on_activation = partial(self._journal.firmware, meter.name)
            meter.on_push = self.balancing_port.push if meter is self.balancing else partial(self.send_up, meter)
        self.bus = Bus(self.on_bus, folder / "rs485", plan.seed, instant=timing.baud is None)

    def mac_of(self, meter: SimulatedMeter) -> bytes:
        """As the concentrator sees it."""
        return eui64(meter.mac) if isinstance(self.modem, G3Emulator) else meter.mac

    async def start(self) -> None:
        shipment.save_counters(self._counters, self.meters.values(), _COUNTER_RESERVE)
        try:
            await self.balancing_port.open()
        except OSError:  # its port of last time is taken
            self.balancing_port.number = 0
            await self.balancing_port.open()
        if not self.balancing.powered:
            await self.balancing_port.close()
        self.modem.cable.plug()
        self.modem.power_on()
        if self.on_bus:
            self.bus.cable.plug()
        if self.iec_bus.stations:
            self.iec_bus.start()

    async def stop(self) -> None:
        self.modem.power_off()
        self.modem.cable.unplug()
        await self.bus.close()
        await self.iec_bus.close()
        await self.balancing_port.close()
        for meter in self.meters.values():
            meter.pusher.stop()
        shipment.save_counters(self._counters, self.meters.values())

    def send_up(self, meter: SimulatedMeter, datagram: Datagram) -> None:
        if (member := self.modem.network.members.get(meter.mac)) and member.address is not None:
            self.modem.send_up(member, datagram)  # type: ignore[arg-type]

    def set_cover(self, meter: SimulatedMeter, is_open: bool) -> None:
        if is_open != meter.cover_is_open:
            time = int(self._clock.now())
            meter.set_cover(time, is_open)
            self._journal.cover(meter.name, time, is_open)
            if is_open:
                meter.raise_cover_alarm()

    async def set_power(self, meter: SimulatedMeter, on: bool) -> None:
        if on == meter.powered:
            return
        time = int(self._clock.now())
        meter.set_power(time, on)
        self._journal.power(meter.name, time, on)
        if meter in self.on_bus:
            self.bus.power_changed(meter)
        elif meter in self.iec_bus.stations:
            self.iec_bus.power_changed(meter)
        elif meter is not self.balancing:
            self.modem.network.power_changed(meter)
        elif on:
            await self.balancing_port.open()
        else:
            await self.balancing_port.close()


def _meter(plan: Plan, number: int, clock: Clock) -> SimulatedMeter:
    models = FAMILIES[plan.family]
    model = models[(number - 1) % len(models)]
    if model is Energa and plan.secured and number % plan.secured == 0:
        model = SecuredEnerga
    return SimulatedMeter(
        model.name_for(number), model, Household(f"{plan.seed}/{number}", model.zone), clock, plan.installed
    )


def _households(plan: Plan, clock: Clock) -> list[SimulatedMeter]:
    """Every eighth meter can relay for later ones, so the first eight are all within the modem's own reach."""
    dice = random.Random(plan.seed)
    switches: list[list[bytes]] = [[] for _ in _LEVEL_SHARES]
    meters = []
    for number in range(1, plan.meters + 1):
        meter = _meter(plan, number, clock)
        [level] = dice.choices(range(len(_LEVEL_SHARES)), _LEVEL_SHARES)
        while level and not switches[level - 1]:
            level -= 1
        meter.relay = dice.choice(switches[level - 1]) if level else None
        if number % _SWITCH_EVERY == 0:
            switches[level].append(meter.mac)
        meters.append(meter)
    return meters
