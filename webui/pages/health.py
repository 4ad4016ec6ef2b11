"""Health, for a monitor that has no token."""

import json

from dcu.objects.concentrator import raised_flags
from dcu.objects.numbers import StatusFlag
from webui.routing import ANYBODY, File, Request, download


@download("/healthz", ANYBODY, api="/healthz")
async def health(request: Request) -> File:
    """`status` is `ok`, `degraded` or, with HTTP status 503, `failing`. `checks` has true for each part that is well:
    without `database` (it can be written) or `modem` (it answers, or none is configured) the unit is failing, and
    without `storage` (there is room, and no damage) or `time` (the clock is trusted) it is degraded.
    """
    raised = raised_flags(request.parts.troubles)
    vital = {"database": not request.parts.database.failure, "modem": StatusFlag.MODEM_DOWN not in raised}
    checks = vital | {"storage": StatusFlag.STORAGE not in raised, "time": StatusFlag.TIME_NOT_VALID not in raised}
    status = "ok" if all(checks.values()) else "degraded" if all(vital.values()) else "failing"
    body = json.dumps({"status": status, "checks": checks}) + "\n"
    return File(None, "application/json", body.encode(), 503 if status == "failing" else 200)
