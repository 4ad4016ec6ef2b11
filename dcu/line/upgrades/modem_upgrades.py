"""Upgrades of the meters' PRIME modems: takes one order at a time, keeps it on disk, and tells how it stands."""

import asyncio
import contextlib
import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcu.clock import Clock
from dcu.config.values import mac_address
from dcu.dlms.data import printable
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.files import read_at_most, write_whole
from dcu.line.upgrades.upgrade_job import Job, NotAccepted, Order, Outcome, Target, Verdict
from dcu.line.upgrades.upgrade_runner import Runner
from dcu.meters.links.link import Medium
from dcu.meters.links.power_line import PowerLineLinks, mac_location, mac_of
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.store import values
from dcu.store.database import Database
from dcu.tcp import describe
from plc.modem import NotSent
from plc.prime.numbers import LARGEST_IMAGE
from plc.prime.upgrade import Identity, Upgrader

log = logging.getLogger(__name__)

IMAGE_FILE = "modem-upgrade.image"
"""In the state folder, while an upgrade runs."""

_NAME = "modem upgrade"
_LONGEST_SOURCE = 200
_BEGUN = 1
_EVENT_STATUS: dict[str, int] = {Outcome.FAILED: -2, Outcome.ABORTED: -1, Outcome.UPGRADED: 0}
"""The worst first."""


class UnknownMeter(NotAccepted):
    pass


class ModemUpgrades:
    def __init__(
        self,
        upgrader: Upgrader,
        links: PowerLineLinks,
        registry: Registry,
        database: Database,
        events: EventLog,
        clock: Clock,
        state_dir: Path,
    ) -> None:
        self._upgrader = upgrader
        self._links = links
        self._registry = registry
        self._database = database
        self._events = events
        self._clock = clock
        self._file = state_dir / IMAGE_FILE
        self._changing = asyncio.Lock()
        self._changed = asyncio.Event()
        """The runner is to begin anew."""
        self._runner: Runner | None = None
        stored = values.get(database, _NAME)
        self._job = Job.of(stored) if stored else None
        if not self._job or self._job.ended is not None:
            self._drop_image()  # a crash may have left one

    async def run(self) -> None:
        while True:
            self._changed.clear()
            async with asyncio.TaskGroup() as tasks:
                work = tasks.create_task(self._carry_out())
                await self._changed.wait()
                work.cancel()

    async def start(self, order: Order, image: bytes, meters: Sequence[str] | None, who: str) -> None:
        """For all meters if None. Returns once the order is on disk. Raises NotAccepted."""
        order.check(image)
        async with self._changing:
            if self._job and self._job.ended is None:
                raise NotAccepted(f"the upgrade to {self._job.order.version} is running; wait for it, or abort it")
            if not (targets := {mac: Target() for mac in self.resolve(meters)}):
                raise NotAccepted("there is no meter on the power line")
            digest = hashlib.sha256(image).hexdigest()
            job = Job(order, len(image), digest, meters is None, int(self._clock.now()), targets)
            try:
                await asyncio.to_thread(write_whole, self._file, image, private=True)
            except OSError as error:
                raise NotAccepted(f"cannot store the image: {describe(error)}") from None
            values.put(self._database, _NAME, job.plain())
            if not await self._database.flush():
                self._store()
                self._drop_image()
                raise NotAccepted("cannot store the order")
            self._job = job
            source = printable(order.source.encode(errors="replace")[:_LONGEST_SOURCE])
            what = f"to {order.version} for {len(targets)} modems, from {source} with SHA-256 {digest}"
            self._events.audit(who, f"an upgrade is ordered {what}")
            self._record(_BEGUN, f"an upgrade begins {what}")
            self._changed.set()
            await self._database.flush()

    async def abort(self, meters: Sequence[str] | None, who: str) -> int:
        """Gives the number of nodes. The base node hears of it as soon as it can. Raises NotAccepted."""
        async with self._changing:
            if not (job := self._job) or job.ended is not None:
                raise NotAccepted("no upgrade is running")
            pending = job.pending
            macs = list(pending) if meters is None else self.resolve(meters)
            if stranger := next((mac for mac in macs if mac not in pending), None):
                raise NotAccepted(f"{self._name(stranger)} is not being upgraded")
            whom = "all modems" if meters is None else ", ".join(map(self._name, macs))
            self._events.audit(who, f"the upgrade to {job.order.version} is aborted for {whom}")
            for mac in macs:
                pending[mac].aborting = True
            # One that was told to restart may have been confirmed by now, so its version decides.
            self.settle({mac: (Outcome.ABORTED, "") for mac in macs if not pending[mac].activated})
            if all(target.aborting for target in pending.values()):
                self._changed.set()
            if not await self.save():
                log.warning("the abort of the modem upgrade could not be stored yet")
            return len(macs)

    def status(self) -> dict[str, Any] | None:
        """Of the running upgrade, or else of the last one."""
        if not (job := self._job):
            return None
        present = {node.mac for node in self._links.by_node}
        nodes = [
            self.describe(mac)
            | {"state": job.stage(target, mac in present), "percent": job.percent(target), "version": target.version}
            | {"rounds": target.rounds, "note": target.note or None}
            for mac, target in job.targets.items()
        ]
        order, is_running = job.order, job.ended is None
        return {
            "running": is_running,
            "activity": self._runner.activity if self._runner and is_running else None,
            "version": order.version,
            "vendor": order.vendor or None,
            "model": order.model or None,
            "source": order.source,
            "size": job.size,
            "sha256": job.sha256,
            "began": job.began,
            "ended": job.ended,
            "nodes": nodes,
        }

    def resolve(self, meters: Sequence[str] | None) -> list[bytes]:
        """The MAC addresses for names, device ids or MAC addresses; for None, all. Raises UnknownMeter."""
        listed = self._registry.listed_on(Medium.PRIME)
        known = dict.fromkeys([*(mac_of(meter.record) for meter in listed), *(n.mac for n in self._links.by_node)])
        if meters is None:
            return sorted(known, key=self._name)
        by_text = {str(meter.record.device_id): mac_of(meter.record) for meter in listed}
        by_text |= {str(meter).upper(): mac_of(meter.record) for meter in listed}
        by_text |= {str(meter): mac_of(meter.record) for meter in listed}
        macs = []
        for text in map(str.strip, meters):
            mac = by_text.get(text) or by_text.get(text.upper())
            with contextlib.suppress(ValueError):
                mac = mac or mac_address(text)
            if mac is None or not (mac in known or (self._job and mac in self._job.targets)):
                raise UnknownMeter(f"{text[:80]!a} is not the name, id or MAC address of a meter on the power line")
            macs.append(mac)
        return list(dict.fromkeys(macs))

    def describe(self, mac: bytes) -> dict[str, Any]:
        meter = self._meter(mac)
        name, device_id = (str(meter), meter.record.device_id) if meter else (None, None)
        return {"name": name, "device_id": device_id, "mac": mac_location(mac)}

    async def identity(self, mac: bytes) -> Identity | None:
        """Asks the node, which takes air time. None if it is away or silent. Raises NotAccepted."""
        try:
            if not self._links.is_up:
                raise NotSent("the modem is not connected")
            is_there = any(node.mac == mac for node in self._links.by_node)
            return await self._upgrader.identity(mac) if is_there else None
        except NotSent as error:
            raise NotAccepted(str(error)) from None

    def image(self) -> bytes | None:
        with contextlib.suppress(ValueError):
            image = read_at_most(self._file, LARGEST_IMAGE)
            if self._job and hashlib.sha256(image).hexdigest() == self._job.sha256:
                return image
        return None

    def settle(self, verdicts: dict[bytes, Verdict]) -> None:
        if not (self._job and verdicts):
            return
        for mac, (outcome, note) in verdicts.items():
            if (target := self._job.targets[mac]).outcome is None:
                target.outcome, target.note = outcome, note
                if outcome in _EVENT_STATUS:
                    text = f"modem {mac_location(mac)}, version {self._job.order.version}: {outcome}"
                    self._record(_EVENT_STATUS[outcome], f"{text}: {note}" if note else text, self._meter(mac))
        self._store()

    async def save(self) -> bool:
        self._store()
        return await self._database.flush()

    async def _carry_out(self) -> None:
        if (job := self._job) and job.ended is None:
            self._runner = Runner(job, self._upgrader, self._links, self)
            await self._runner.run()
            counts = Counter(str(target.outcome) for target in job.targets.values())
            summary = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
            text = f"the upgrade of modems to {job.order.version} has ended: {summary}"
            log.info("%s", text)
            self._record(next((status for outcome, status in _EVENT_STATUS.items() if counts[outcome]), 0), text)
            job.ended = int(self._clock.now())
            self._store()
            self._drop_image()

    def _store(self) -> None:
        values.put(self._database, _NAME, self._job and self._job.plain())

    def _drop_image(self) -> None:
        with contextlib.suppress(OSError):
            self._file.unlink()

    def _record(self, status: int, text: str, meter: Meter | None = None) -> None:
        device_id = meter.record.device_id if meter else 0
        self._events.record(Reason.MODEM_UPGRADE, status, text.encode(), device_id=device_id)

    def _meter(self, mac: bytes) -> Meter | None:
        return self._registry.listed_at(mac_location(mac))

    def _name(self, mac: bytes) -> str:
        return str(self._meter(mac) or mac_location(mac))
