"""Whether the head-end takes what the daemon delivers."""

import asyncio

from dcu import control
from dcu.doctor.findings import Finding, Level, Patient, ok, problem

_PATIENCE = 15.0


async def delivery(patient: Patient) -> list[Finding]:
    if not patient.settings.delivery:
        return []
    try:
        async with asyncio.timeout(_PATIENCE):
            status = await control.call_daemon(patient.settings.state_dir, "delivery")
    except (control.NotRunning, control.Unanswered, control.Declined, TimeoutError):
        return [Finding(Level.SKIPPED, "no daemon with this configuration answers")]
    waiting = f"rows waiting: {status['rows_waiting']}, alarms: {status['alarms_waiting']}"
    if status["problem"]:
        fix = "check the uplink, the address and the head-end's receiver; what waits is sent by itself"
        return [problem(f"nothing can be delivered to {status['to']}: {status['problem']}; {waiting}", fix)]
    how = "is being tried" if status["state"] == "trying" else "answered when it was last tried"
    return [ok(f"{status['to']} {how}; {waiting}")]
