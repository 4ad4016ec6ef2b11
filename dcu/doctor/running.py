"""What runs on the machine: the daemon, the root helper and what that needs, and their units."""

import asyncio
import contextlib
from typing import Any

from dcu import __version__, control
from dcu.config.host import Mode
from dcu.doctor.findings import LOG, NO_ANSWER, PATIENCE, RESTART, Finding, Level, Patient, ok, problem, warning
from dcu.host.root.chrony import TimeStatus
from dcu.host.root.helper_socket import HelperClient
from dcu.host.system import Refused

_HELPER_SOCKET = "dcu-gateway-helper.socket"
_UNITS = {
    "dcu-gateway.service": True,
    _HELPER_SOCKET: True,
    "dcu-gateway-rollback.service": False,
    "chrony.service": True,
}
"""And whether each must be active."""

_FLAGS = {
    "modem_down": problem("the modem does not answer", f"check its cable, firmware and modem.baud; see {LOG}"),
    "storage": problem("the storage flag is raised", f"see the disk and the database above, and {LOG}"),
    "cover_open": warning("a cover is open", "close it, or check inverted under [host.inputs]"),
    "power_failing": warning("the power is failing", "check the supply, or inverted under [host.inputs]"),
    "update_running": warning("an update is under way", "wait for it; see dcu bundle status"),
}
_TIME_FLAG = "time_not_valid"


async def daemon(patient: Patient) -> list[Finding]:
    try:
        status = await patient.ask("host", "status")
    except control.NotRunning:
        (patient.settings.state_dir / control.DAEMON_SOCKET).exists()  # raises if we may not look
        return [problem("the daemon is not running", f"systemctl start dcu-gateway; if it stops again, see {LOG}")]
    except (control.Unanswered, TimeoutError):
        return [problem("the daemon does not answer", f"see {LOG}; then {RESTART}")]
    except control.Declined as error:
        return [problem(str(error), RESTART)]
    found = [ok(f"it answers as {status['name']}; status flags: {', '.join(status['troubles']) or 'none'}")]
    found += [_FLAGS[flag] for flag in status["troubles"] if flag in _FLAGS]
    for name, contact in status["inputs"].items():
        if contact["problem"]:
            found.append(problem(f"it cannot read the input {name}: {contact['problem']}", "check [host.inputs]"))
    return found


async def time(patient: Patient) -> list[Finding]:
    trust = patient.settings.clock.trust
    is_valid = trust == "always" or (trust == "synchronised" and patient.clock.is_synchronised())
    with contextlib.suppress(*NO_ANSWER):
        is_valid = _TIME_FLAG not in (await patient.ask("host", "status"))["troubles"]
    if is_valid:
        return [ok("the clock is trusted as it is" if trust == "always" else "the clock is synchronised")]
    fix = "name an NTP server that answers: dcu host ntp SERVER" if trust == "synchronised" else "see clock.trust"
    return [warning("the time is not valid, so meters' clocks are not corrected and old rows are not dropped", fix)]


async def helper(patient: Patient) -> list[Finding]:
    host = patient.settings.host
    if host.mode is not Mode.HELPER:
        return [Finding(Level.SKIPPED, f'with host.mode "{host.mode}", the machine is left alone')]

    async def call(verb: str, *arguments: object) -> Any:
        try:
            async with asyncio.timeout(PATIENCE):
                with patient.owner.acting():
                    return await HelperClient(host.socket).call(verb, *arguments)
        except TimeoutError:
            raise Refused(f"the root helper gave no answer within {PATIENCE:.0f} s") from None

    try:
        version = await call("ping")
    except Refused as refusal:
        return [problem(str(refusal), f"systemctl enable --now {_HELPER_SOCKET}; see journalctl -u dcu-gateway-helper")]
    found = [ok(f"it answers {patient.user}")]
    if version != __version__:
        found.append(warning(f"it is of version {version}", "systemctl restart dcu-gateway-helper"))
    try:
        status = TimeStatus(*await call("time-status"))
    except Refused as refusal:
        found.append(problem(f"chrony: {refusal}", "apt install chrony; systemctl enable --now chrony"))
    else:
        silent = warning("chrony hears no NTP server", "check the WAN, and the list: dcu host ntp")
        found.append(ok("chrony hears an NTP server") if status.answering else silent)
    for port, interface in host.interfaces.items():
        try:
            await call("network-check", port)
            found.append(ok(f"systemd-networkd manages {interface}, the {port.upper()}"))
        except Refused as refusal:
            fix = f"check host.{port}; give {interface} a .network file, and systemctl enable --now systemd-networkd"
            found.append(problem(f"{port.upper()}: {refusal}", fix))
    return found


async def units(patient: Patient) -> list[Finding]:
    if patient.settings.host.mode is not Mode.HELPER or not (patient.system.root / "run/systemd/system").is_dir():
        return [Finding(Level.SKIPPED, "this is not an installation under systemd with the root helper")]
    found = []
    networkd = {"systemd-networkd.service": True} if patient.settings.host.interfaces else {}
    for unit, must_run in (_UNITS | networkd).items():
        try:
            shown = await patient.system.run(
                "systemctl", "show", "--property=LoadState,UnitFileState,ActiveState", unit
            )
        except Refused as refusal:
            return [problem(str(refusal), "check that systemd and D-Bus run")]
        state = dict(line.partition("=")[::2] for line in shown.splitlines())
        if (loaded := state.get("LoadState")) != "loaded":
            fix = f"systemctl unmask {unit}" if loaded == "masked" else "install its package again"
            found.append(problem(f"{unit} is {loaded}", fix))
        elif state.get("UnitFileState") != "enabled":
            found.append(problem(f"{unit} will not start at boot", f"systemctl enable {unit}"))
        elif (active := state.get("ActiveState")) == "failed" or (must_run and active != "active"):
            found.append(problem(f"{unit} is {active}", f"see journalctl -u {unit}; systemctl restart {unit}"))
    return found or [ok("every unit is enabled, and none has failed")]
