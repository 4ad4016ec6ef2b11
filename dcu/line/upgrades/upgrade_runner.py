"""Takes an upgrade of the meters' modems to its end, in rounds.

A round loads the image into the base node for the nodes that are there and lack it, and follows the base node until
it has finished. What counts is what each node then says itself, so a lost indication or a reboot costs only time.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from dcu.line.upgrades.upgrade_job import Job, Outcome, Target, Verdict
from dcu.meters.links.power_line import PowerLineLinks
from dcu.tasks import wait_at_most
from plc.modem import NotSent
from plc.prime.upgrade import Refused, Upgrader
from plc.prime.upgrade_reports import Report

log = logging.getLogger(__name__)

_PATIENCE = 24 * 3600
"""For a modem or for nodes that are away, on top of the safety timer."""
_STALLED_AFTER = 12 * 3600
_SETTLED_AFTER = 120.0
_QUIET_FOR = 120.0
_RETRY_PAUSE = 300.0
_ABORT_TIME = 30.0
_TICK, _TICK_PER_NODE = 2.0, 0.1
_SAVE_INTERVAL = 600.0
_VERDICTS_AT_ONCE = 64


class Books(Protocol):
    def image(self) -> bytes | None:
        """None if it is gone or damaged."""

    def settle(self, verdicts: dict[bytes, Verdict]) -> None: ...

    async def save(self) -> bool: ...


class Runner:
    def __init__(self, job: Job, upgrader: Upgrader, links: PowerLineLinks, books: Books) -> None:
        self._job = job
        self._upgrader = upgrader
        self._links = links
        self._books = books
        self._now: Callable[[], float] = asyncio.get_running_loop().time
        self._progress_at = self._saved_at = self._now()
        self._boots: int | None = None
        """The modem's count when it was last known to be working for us."""
        self.activity = "beginning"

    @property
    def present(self) -> set[bytes]:
        return {node.mac for node in self._links.by_node}

    async def run(self) -> None:
        job, self._upgrader.on_report = self._job, self._hear
        is_fresh = self._links.is_up and not any(target.rounds for target in job.targets.values())
        pause = _TICK
        while job.pending or job.in_round:
            try:
                if self._out_of_patience:
                    self._give_up()
                elif not self._links.is_up:
                    await self._wait("waiting for the modem", _TICK)
                elif job.in_round:
                    await self._follow()
                elif due := await self._review(await self._gather(at_once=is_fresh)):
                    await self._load(due)
            except NotSent as error:
                # A firmware that ignores these requests holds up the meters' traffic with each of them.
                await self._wait(f"waiting, as {error}", pause := min(2 * pause, _RETRY_PAUSE))
            else:
                pause = _TICK
            is_fresh = False

    @property
    def _out_of_patience(self) -> bool:
        return self._job.waited >= _PATIENCE + self._job.order.delivery.safety_timer

    def _give_up(self) -> None:
        self._end_round(excused=True)
        cause = f"given up after {self._job.waited / 3600:.0f} hours of {self.activity}"
        self._books.settle(
            {
                mac: (Outcome.ABORTED, "") if target.aborting else (Outcome.FAILED, _both(target.note, cause))
                for mac, target in self._job.pending.items()
            }
        )

    async def _wait(self, activity: str, seconds: float) -> None:
        self.activity = activity
        await asyncio.sleep(seconds)
        self._job.waited += seconds
        await self._save_now_and_then()

    async def _save_now_and_then(self) -> None:
        if self._now() >= self._saved_at + _SAVE_INTERVAL:
            self._saved_at = self._now()
            await self._books.save()

    def _hear(self, report: Report) -> None:
        target = self._job.targets.get(report.mac)
        if target and target.in_round and not target.outcome and target.hear(report):
            self._progress_at = self._now()

    async def _gather(self, *, at_once: bool) -> list[bytes]:
        """The nodes that are there, once no more are coming: a network forms slowly, and each round costs a load."""
        seen: set[bytes] = set()
        settled_at = self._now() + _SETTLED_AFTER
        while (pending := self._job.pending) and not self._out_of_patience:
            there = pending.keys() & self.present
            if there - seen:
                seen, settled_at = seen | there, self._now() + _SETTLED_AFTER
            if at_once or len(there) == len(pending) or self._now() >= settled_at:
                gone = [mac for mac, target in pending.items() if target.aborting and mac not in there]
                self._books.settle(dict.fromkeys(gone, (Outcome.ABORTED, "its version could not be read back")))
                if there:
                    return [mac for mac in pending if mac in there]
            at_once = False
            await self._wait("waiting for nodes that are away", _TICK if self._now() < settled_at else 15 * _TICK)
        return []

    async def _review(self, macs: list[bytes]) -> list[bytes]:
        """Asks each node what it runs. Gives those that need a round."""
        due, remaining, targets = [], iter(macs), self._job.targets
        failures = {mac: targets[mac].failures for mac in macs}
        while batch := list(itertools.islice(remaining, _VERDICTS_AT_ONCE)):
            self.activity, verdicts = "reading the nodes' versions", {}
            try:
                for mac in (mac for mac in batch if not targets[mac].outcome):
                    if isinstance(finding := await self._examine(mac, targets[mac]), tuple):
                        verdicts[mac] = finding
                    elif finding:
                        due.append(mac)
            finally:
                self._books.settle(verdicts)
        only_retries = all(targets[mac].failures > failures[mac] for mac in due)
        if only_retries and any(not targets[mac].outcome for mac in macs):
            await self._pause()
        return [mac for mac in due if not (targets[mac].outcome or targets[mac].aborting)]

    async def _examine(self, mac: bytes, target: Target) -> Verdict | bool:
        """Its outcome, or else whether it is ready for a round."""
        # Asking again costs far less than a round for this node alone.
        has = await self._upgrader.identity(mac) or await self._upgrader.identity(mac)
        report: Report | None = Report(mac)
        if has and (target.rounds or has.version == self._job.order.identity.version):
            report = await self._upgrader.state(mac)
        if has is None or report is None:
            if target.aborting:
                return Outcome.ABORTED, "its version could not be read back"
            return (mac in self.present and target.fail_once("the node does not tell its version")) or False
        if report.trouble and not target.excused:
            target.hear(report)
        return self._job.judge(target, has, report.state) or True

    async def _pause(self) -> None:
        await self._wait("pausing before another try", _RETRY_PAUSE)

    async def _load(self, due: list[bytes]) -> None:
        job, upgrader = self._job, self._upgrader
        if (image := self._books.image()) is None:
            self._books.settle(dict.fromkeys(job.pending, (Outcome.FAILED, "the stored image is gone or damaged")))
            return
        delivery = replace(job.order.delivery, multicast=job.order.delivery.multicast and len(due) > 1)
        if await upgrader.is_running(delivery):
            log.warning("the base node runs an upgrade that nobody has ordered here; it is aborted")
            await self._abort_all()
            await upgrader.stop()

        def show(loaded: int) -> None:
            self.activity = f"loading the image into the base node, {100 * loaded // len(image)} %"

        show(0)
        for mac in due:
            job.targets[mac].enter_round()
        self._boots, boots = None, upgrader.boots
        await self._books.save()  # so that after a crash we look whether the base node has started
        try:
            taken = set(await upgrader.start(image, job.order.identity, due, delivery, show))
        except Refused as error:
            self._end_round(excused=True)
            self._fail_once(due, str(error))
            await self._books.save()
            if job.pending:
                await self._pause()
        else:
            self._boots, self._progress_at = boots, self._now()
            self._fail_once([mac for mac in due if mac not in taken], "the base node refuses it as a target")

    def _fail_once(self, macs: list[bytes], note: str) -> None:
        pending = self._job.pending
        for mac in macs:
            self._job.targets[mac].in_round = False
        self._books.settle({mac: end for mac in macs if mac in pending and (end := pending[mac].fail_once(note))})

    async def _follow(self) -> None:
        job, upgrader = self._job, self._upgrader
        probed_at = self._now()
        while True:
            self.activity = "the base node is upgrading the nodes"
            if not await self._pass_on_aborts():
                excused = True
                break
            in_doubt = self._boots != (boots := upgrader.boots)
            if in_doubt or self._now() >= max(self._progress_at, probed_at) + _QUIET_FOR:
                if not await upgrader.is_running(job.order.delivery):
                    excused = in_doubt
                    break
                self._boots, probed_at = boots, self._now()
            if self._now() >= self._progress_at + _STALLED_AFTER:
                await self._abort_all()
                for target in job.in_round.values():
                    target.note = target.note or "the base node made no progress"
                excused = False
                break
            for report in await upgrader.progress():
                self._hear(report)
            await self._save_now_and_then()
            if await self._ends_within(_TICK + _TICK_PER_NODE * len(job.in_round)):
                excused = False
                break
        await upgrader.stop()
        self._end_round(excused=excused)
        await self._books.save()

    async def _pass_on_aborts(self) -> bool:
        """Whether the base node has any node left to work on."""
        in_round = self._job.in_round
        aborted = [mac for mac, target in in_round.items() if target.aborting]
        if len(aborted) == len(in_round):
            await self._abort_all()
            return False
        for mac in aborted:
            await self._upgrader.abort(mac)
            in_round[mac].in_round = False
        return True

    async def _abort_all(self) -> None:
        """The base node needs time to tell each node, before it is stopped."""
        self.activity = "aborting"
        if await self._upgrader.abort():
            await self._ends_within(_ABORT_TIME + _TICK * len(self._job.in_round))

    async def _ends_within(self, seconds: float) -> bool:
        await wait_at_most(seconds, self._upgrader.ended)
        return self._upgrader.ended.is_set()

    def _end_round(self, *, excused: bool) -> None:
        self._upgrader.ended.clear()
        for target in self._job.in_round.values():
            target.in_round, target.excused, target.state = False, excused, None


def _both(first: str, second: str) -> str:
    return f"{first}; {second}" if first else second
