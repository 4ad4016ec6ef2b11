"""The orders that `dcu firmware` gives."""

import base64
import re
from fnmatch import fnmatchcase
from typing import Any

from dcu.control import Declined
from dcu.dlms.data import printable
from dcu.firmware.download import LONGEST_URL
from dcu.firmware.meters.campaigns import Campaigns, source_of
from dcu.firmware.meters.record import Order
from dcu.firmware.status import Busy, UpdateFailed
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry

_LONGEST_FILE_NAME = 128


class Desk:
    def __init__(self, campaigns: Campaigns, registry: Registry) -> None:
        self._campaigns = campaigns
        self._registry = registry

    async def carry_out(self, request: list[Any], who: str) -> object:
        """Raises Declined."""
        try:
            match request:
                case ["start", list(names), str(source), str() | None as content, str() | None as version]:
                    return await self._start(self._named(names), source, content, version, who)
                case ["abort", list(names)]:
                    aborted = await self._campaigns.abort(meters := self._named(names), who)
                    running = [str(meter) for meter in meters if self._campaigns.record(meter).status.is_running]
                    return {"aborted": len(aborted), "too_late": running}
                case ["pause", bool(paused)]:
                    if not await self._campaigns.set_paused(paused, who):
                        raise Declined("that cannot be stored; see to the disk")
                    return None
                case ["status", list(names)]:
                    updates = [self._status(meter) for meter in self._named(names)]
                    return {"paused": self._campaigns.paused.value, "updates": [one for one in updates if one["id"]]}
        except (Busy, UpdateFailed) as error:
            raise Declined(str(error)) from None
        raise Declined("the daemon is of another version; restart it")

    def _named(self, patterns: list[str]) -> list[Meter]:
        """All, if there are no patterns."""
        listed = self._registry.listed()
        found: set[Meter] = set()
        for pattern in (pattern.strip().upper() for pattern in patterns):
            by_id = self._registry.get(int(pattern)) if re.fullmatch("[0-9]{1,9}", pattern) else None
            fitting = {by_id} if by_id else {meter for meter in listed if fnmatchcase(str(meter).upper(), pattern)}
            if not fitting:
                raise Declined(f"no meter is named {pattern!a}; dcu meters lists them")
            found |= fitting
        return [meter for meter in listed if meter in found or not patterns]

    async def _start(
        self, meters: list[Meter], source: str, content: str | None, version: str | None, who: str
    ) -> list[int]:
        campaigns, wanted = self._campaigns, version.encode(errors="replace") if version else None
        if len(source) > LONGEST_URL:
            raise Declined(f"a URL has at most {LONGEST_URL} characters")
        order = Order(source, wanted)
        try:
            if content is not None:
                image = await campaigns.library.add(base64.b64decode(content))
                order = Order(printable(source.encode(errors="replace")[:_LONGEST_FILE_NAME]), wanted, image.digest)
            await campaigns.start(meters, order, who)
        finally:
            campaigns.tidy()
        return [meter.record.device_id for meter in meters]

    def _status(self, meter: Meter) -> dict[str, object]:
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
