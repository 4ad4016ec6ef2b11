"""The orders that `dcu firmware` and the web UI give. Each may raise Declined."""

import asyncio
import base64
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from dcu.control import Declined, UnknownOrder
from dcu.dlms.data import U32_MAX, printable
from dcu.firmware.download import LONGEST_URL
from dcu.firmware.meters.campaigns import Campaigns, source_of
from dcu.firmware.meters.record import Order
from dcu.firmware.meters.schedule import LONGEST_TEXT, MOST_RULES, Rule
from dcu.firmware.status import Busy, UpdateFailed
from dcu.meters.meter import Meter
from dcu.meters.naming import meters_named
from dcu.meters.registry import Registry

_LONGEST_FILE_NAME = 128
_ABORTS_AT_ONCE = 32


@contextlib.contextmanager
def _declining() -> Iterator[None]:
    try:
        yield
    except (Busy, UpdateFailed) as error:
        raise Declined(str(error)) from None


def _require_stored(stored: bool) -> None:
    if not stored:
        raise Declined("that cannot be stored; see to the disk")


def _require_short(url: str) -> None:
    if len(url) > LONGEST_URL:
        raise Declined(f"a URL has at most {LONGEST_URL} characters")


class Desk:
    def __init__(self, campaigns: Campaigns, registry: Registry) -> None:
        self._campaigns = campaigns
        self._registry = registry
        self._editing = asyncio.Lock()

    async def carry_out(self, request: list[Any], who: str) -> object:
        match request:
            case ["start", list(names), str(source), str() | None as content, str() | None as version]:
                image = None if content is None else base64.b64decode(content)
                return await self.start(meters_named(self._registry, names), source, image, version, who)
            case ["abort", list(names)]:
                return await self.abort(meters_named(self._registry, names), who)
            case ["pause", bool(paused)]:
                await self.pause(paused, who)
                return None
            case ["status", list(names)]:
                updates = [self.status(meter) for meter in meters_named(self._registry, names)]
                return {"paused": self._campaigns.paused.value, "updates": [one for one in updates if one["id"]]}
        raise UnknownOrder

    async def start(
        self, meters: Sequence[Meter], source: str, image: bytes | None, version: str | None, who: str
    ) -> list[int]:
        """`source` is the image's file name, or without an image a URL. Gives the meters' device ids."""
        campaigns, wanted = self._campaigns, version.encode(errors="replace") if version else None
        _require_short(source)
        order = Order(source, wanted)
        try:
            with _declining():
                if image is not None:
                    digest = (await campaigns.library.add(image)).digest
                    order = Order(printable(source.encode(errors="replace")[:_LONGEST_FILE_NAME]), wanted, digest)
                await campaigns.start(meters, order, who)
        finally:
            campaigns.tidy()
        return [meter.record.device_id for meter in meters]

    async def abort(self, meters: Sequence[Meter], who: str) -> dict[str, Any]:
        """Some at a time, so that head-ends are answered meanwhile. They all stop, even if that cannot be stored."""
        aborted, failure, running = 0, None, self._running(meters)
        for first in range(0, max(len(running), 1), _ABORTS_AT_ONCE):
            try:
                aborted += len(await self._campaigns.abort(running[first : first + _ABORTS_AT_ONCE], who))
            except Busy as error:
                failure = error
        if failure:
            raise Declined(str(failure))
        return {"aborted": aborted, "too_late": list(map(str, self._running(running)))}

    async def pause(self, paused: bool, who: str) -> None:
        _require_stored(await self._campaigns.set_paused(paused, who))

    async def set_threshold(self, threshold: int, who: str) -> None:
        if not 0 <= threshold <= U32_MAX:
            raise Declined(f"the threshold is from 0 to {U32_MAX}")
        _require_stored(await self._campaigns.set_threshold(threshold, who))

    async def add_rule(self, rule: Rule, who: str) -> None:
        _require_short(rule.url)
        if not rule.names or b"*" in rule.names:
            raise Declined("a rule needs a whole name, with ? for each character that may differ: SAG203???????")
        if max(map(len, (rule.names, rule.version, rule.new_version))) > LONGEST_TEXT:
            raise Declined(f"a name or version has at most {LONGEST_TEXT} characters")
        if not 0 <= rule.priority <= U32_MAX:
            raise Declined(f"the priority is from 0 to {U32_MAX}")
        async with self._editing:
            others = [other for other in self._campaigns.rules.value if other.key != rule.key]
            if len(others) >= MOST_RULES:
                raise Declined(f"the schedule holds at most {MOST_RULES} rules")
            _require_stored(await self._campaigns.set_rules([*others, rule], who))

    async def remove_rule(self, rule: Rule, who: str) -> None:
        """Updates that it has started go on."""
        async with self._editing:
            others = [other for other in self._campaigns.rules.value if other != rule]
            _require_stored(await self._campaigns.set_rules(others, who))

    def status(self, meter: Meter) -> dict[str, Any]:
        now, record = self._campaigns.standing(meter), self._campaigns.record(meter)
        return {
            "meter": str(meter),
            "device_id": meter.record.device_id,
            "id": now.update_id,
            "version": printable(now.version),
            "status": str(now.status),
            "running": now.status.is_running,
            "percent": now.percent,
            "way": self._campaigns.way(meter),
            "source": source_of(record),
            "note": record.note,
        }

    def _running(self, meters: Sequence[Meter]) -> list[Meter]:
        return [meter for meter in meters if self._campaigns.record(meter).status.is_running]
