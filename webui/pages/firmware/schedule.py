"""The rules by which meters are updated unasked, and when updates are broadcast."""

import hashlib

from dcu.dlms.data import U32_MAX, printable
from dcu.firmware.download import shown
from dcu.firmware.meters.schedule import Rule
from webui.pages.firmware.shared import desk, url_in
from webui.routing import Conflict, Data, Done, Request, Role, action, view


def _by_id(request: Request) -> dict[str, Rule]:
    """An id is made of what is shown, since a hash of the whole URL would let its password be guessed."""
    rules = enumerate(request.parts.campaigns.rules.value)
    return {hashlib.sha256(f"{n} {rule.priority} {rule}".encode()).hexdigest()[:12]: rule for n, rule in rules}


@view("/firmware/schedule", Role.READER, "firmware/schedule.html")
async def schedule(request: Request) -> Data:
    """The schedule's `rules`, and the `threshold`: the fewest meters for which an image is broadcast, or 0 for never.

    A rule has an `id` that holds until the schedule changes, `priority`, `names`, the `version` that it is for (null
    for any), `url` without its password and query, and `new_version`.
    """
    rules = [
        {
            "id": key,
            "priority": rule.priority,
            "names": printable(rule.names),
            "version": printable(rule.version) or None,
            "url": shown(rule.url),
            "new_version": printable(rule.new_version) or None,
        }
        for key, rule in _by_id(request).items()
    ]
    return {"rules": rules, "threshold": request.parts.campaigns.threshold.value}


@action("/firmware/schedule/add", Role.ADMINISTRATOR)
async def add(request: Request) -> Done:
    """Adds a rule, which starts updates at once: `names`, `url`, and if wanted `version`, `new_version` and `priority`.

    `names` is a whole name with ? for any one character. Of the rules that fit a meter, the highest priority wins.
    """
    names, version, new_version = (request.text(key, "").encode() for key in ("names", "version", "new_version"))
    rule = Rule(request.number("priority", 0, U32_MAX, 100), names, version, url_in(request), new_version)
    await desk(request.parts).add_rule(rule, request.who)
    return Done("The rule is added.")


@action("/firmware/schedule/remove", Role.ADMINISTRATOR)
async def remove(request: Request) -> Done:
    """Removes the rule with this `id`. Updates that it has started go on."""
    if not (rule := _by_id(request).get(request.text("id"))):
        raise Conflict("The schedule has changed meanwhile, so nothing is removed. Look at it again.")
    await desk(request.parts).remove_rule(rule, request.who)
    return Done("The rule is removed.")


@action("/firmware/threshold", Role.ADMINISTRATOR)
async def set_threshold(request: Request) -> Done:
    """Sets the `threshold` for broadcasts."""
    await desk(request.parts).set_threshold(request.number("threshold", 0, U32_MAX), request.who)
    return Done("The threshold is set.")
