"""Whether the head-end takes what the daemon delivers."""

from dcu.doctor.findings import NO_ANSWER, Finding, Level, Patient, ok, problem


async def delivery(patient: Patient) -> list[Finding]:
    if not patient.settings.delivery:
        return []
    try:
        status = await patient.ask("delivery")
    except NO_ANSWER:
        return [Finding(Level.SKIPPED, "no daemon with this configuration answers")]
    waiting = f"rows waiting: {status['rows_waiting']}, alarms: {status['alarms_waiting']}"
    if status["problem"]:
        fix = "check the uplink, the address and the head-end's receiver; what waits is sent by itself"
        return [problem(f"nothing can be delivered to {status['to']}: {status['problem']}; {waiting}", fix)]
    how = "is being tried" if status["state"] == "trying" else "answered when it was last tried"
    return [ok(f"{status['to']} {how}; {waiting}")]
