"""What the unit is, its services, and its restart."""

from dcu.host.services import DCSAP_TLS, NAMES, WEB
from dcu.objects.concentrator import raised_flags
from webui.pages.settings.modem import modem_address
from webui.routing import BadInput, Data, Done, Request, Role, action, view


@view("/settings", Role.READER, "settings/index.html")
async def settings(request: Request) -> Data:
    """The unit: its logical device `name`, `device_id`, `device_id_2`, `plc_mac`, `version`, `time`, `time_valid`,
    the daemon's `uptime_seconds`, the `status_flags` as DCSAP has them and by name in `troubles`, `host_mode`, and
    the path of its `configuration`.
    """
    parts = request.parts
    raised = sorted(raised_flags(parts.troubles))
    return {
        **parts.host.identity._asdict(),
        "plc_mac": modem_address(parts.network),
        "version": parts.version,
        "time": int(parts.clock.now()),
        "time_valid": parts.host.time.is_validated(),
        "uptime_seconds": int(parts.host.restarter.uptime),
        "status_flags": int(sum(raised)),
        "troubles": [str(flag.name).lower() for flag in raised],
        "host_mode": parts.settings.host.mode,
        "configuration": str(parts.settings.path.absolute()),
    }


@view("/settings/services", Role.READER, "settings/services.html")
async def services(request: Request) -> Data:
    """`services` says of `web`, `ssh`, `dcsap` and `dcsap_ssl` whether each is on. It is null for one that cannot be
    switched: SSH without the root helper, and TLS without its section in the configuration. Also `host_mode`.
    """
    host = request.parts.host
    switches = await host.services.switches()
    if DCSAP_TLS not in host.services.head_ends:
        del switches[DCSAP_TLS]
    return {"services": {name: switches.get(name) for name in NAMES}, "host_mode": request.parts.settings.host.mode}


@action("/settings/services", Role.ADMINISTRATOR)
async def switch_services(request: Request) -> Done:
    """Switches those of `web`, `ssh`, `dcsap` and `dcsap_ssl` that are given as true or false. With `web` off, this
    API is off too.
    """
    wanted = {name: request.flag(name) for name in NAMES if request.has(name)}
    if not wanted:
        raise BadInput(f"Give at least one of {', '.join(NAMES)}.")
    await request.parts.host.services.change([f"{name}={on:d}" for name, on in wanted.items()], request.who)
    if wanted.get(WEB) is False:
        return Done("The web UI is switched off. A head-end can switch it on, and so can: dcu host services web=1")
    return Done("Switched " + ", ".join(f"{name} {'on' if on else 'off'}" for name, on in wanted.items()) + ".")


@action("/settings/restart", Role.ADMINISTRATOR)
async def restart(request: Request) -> Done:
    """Reboots the unit just after the answer. With `host_mode` off, only the daemon restarts."""
    await request.parts.host.restarter.order(request.who)
    return Done("The unit is restarting. Log in again when it is back.", to="/settings")
