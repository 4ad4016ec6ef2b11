"""Updates of the meters."""

import asyncio
from collections import Counter

from dcu.dlms.data import printable
from dcu.firmware.status import Status
from dcu.meters.meter import Meter
from dcu.meters.naming import meters_named
from webui.filters import plural
from webui.pages.firmware.shared import desk, file_or_url
from webui.routing import BadInput, Data, Done, Request, Role, action, upload, view

_LARGEST_IMAGE = 16 * 1024 * 1024
"""The most that firmware.max_megabytes can allow."""
_MOST_WILDCARDS = 64
_OUTCOMES = "running", "failed", "aborted", "succeeded"
_OUTCOME_OF = {status: "running" if status.is_running else "failed" for status in Status} | {
    Status.ABORTED: "aborted",
    Status.SUCCESS: "succeeded",
}


def _chosen(request: Request) -> list[Meter]:
    if not (patterns := request.texts("meters")):
        raise BadInput("Name some meters, or write * for all.", "meters")
    if sum(not set(pattern).isdisjoint("*?[") for pattern in patterns) > _MOST_WILDCARDS:
        raise BadInput(f"At most {_MOST_WILDCARDS} of the names may have * or ? in them.", "meters")
    return meters_named(request.parts.registry, patterns)


@view("/firmware", Role.READER, "firmware/meters.html")
async def updates(request: Request) -> Data:
    """Each meter's latest update, by `page`: those that run first, and then those that failed.

    `show` is running, failed, aborted or succeeded, and `counts` has the number of each. `percent` is how far those
    that run are on average, and `versions` counts the meters by their firmware. An update has the fields of
    `dcu firmware status --json`, its `outcome`, and the `time` of its start or end in Unix seconds. A URL comes without
    its password and query.
    """
    campaigns, listed = request.parts.campaigns, request.parts.registry.listed()
    groups: dict[str, list[Meter]] = {outcome: [] for outcome in _OUTCOMES}
    for meter in listed:
        if (record := campaigns.record(meter)).update_id:
            groups[_OUTCOME_OF[record.status]].append(meter)
    percents = {meter: campaigns.record(meter).percent for meter in groups["running"]}
    groups["running"].sort(key=percents.__getitem__, reverse=True)
    shown = [request.choice("show", _OUTCOMES)] if request.has("show") else _OUTCOMES
    some, paging = request.paged([meter for outcome in shown for meter in groups[outcome]], 25)
    versions = Counter(meter.record.firmware for meter in listed)
    return {
        "paused": campaigns.paused.value,
        "counts": {outcome: len(meters) for outcome, meters in groups.items()},
        "percent": sum(percents.values()) // len(percents) if percents else None,
        "versions": [{"version": printable(one) or None, "meters": count} for one, count in versions.most_common(20)],
        "updates": [
            desk(request.parts).status(meter)
            | {"outcome": _OUTCOME_OF[campaigns.record(meter).status], "time": campaigns.record(meter).time}
            for meter in some
        ],
        "paging": paging,
    }


@upload("/firmware/start", Role.OPERATOR, _LARGEST_IMAGE)
async def start(request: Request) -> Done:
    """Updates `meters` (ids, or names with * and ?) with the image in `file` or at `url`: all of them, or none.

    With the image's `version`, meters that have it are left alone, and the others must report it afterwards. Gives the
    meters' `device_ids`.
    """
    meters, source, version = _chosen(request), file_or_url(request), request.text("version", "", longest=64)
    name, image = (source, None) if isinstance(source, str) else (source.name, await asyncio.to_thread(source.read))
    started = await desk(request.parts).start(meters, name, image, version, request.who)
    return Done(f"The update is ordered for {plural(len(started), 'meter')}.", {"device_ids": started}, "/firmware")


@action("/firmware/abort", Role.OPERATOR)
async def abort(request: Request) -> Done:
    """Ends the updates of `meters`. Gives the number `aborted`, and the names of those for which it is `too_late`."""
    outcome = await desk(request.parts).abort(_chosen(request), request.who)
    words = f"Aborted: {plural(outcome['aborted'], 'update')}."
    if outcome["too_late"]:
        words += f" It is too late for {plural(len(outcome['too_late']), 'meter')}, where the image is being activated."
    return Done(words, outcome)


@action("/firmware/pause", Role.OPERATOR)
async def pause(request: Request) -> Done:
    """Sends nothing more to any meter until resumed, even after a restart."""
    await desk(request.parts).pause(True, request.who)
    return Done("Updates are paused.")


@action("/firmware/resume", Role.OPERATOR)
async def resume(request: Request) -> Done:
    """Goes on after a pause."""
    await desk(request.parts).pause(False, request.who)
    return Done("Updates go on.")
