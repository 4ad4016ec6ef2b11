"""dcu check-config."""

import argparse
from pathlib import Path

from dcu.cli.common import Commands
from dcu.config import settings, toml
from dcu.config.host import Mode
from dcu.config.settings import Settings
from dcu.config.toml import ConfigError
from dcu.config.values import DAY, MEGABYTE
from dcu.meters.families import Families
from dcu.security.certificates import CertificateError
from dcu.security.tls import Trust


def register(commands: Commands) -> None:
    check = commands.add_parser("check-config", help="check a configuration file, and show what it says")
    which = check.add_mutually_exclusive_group(required=True)
    which.add_argument("file", type=Path, nargs="?", metavar="FILE")
    which.add_argument("--config", type=Path, metavar="FILE", help="the same, spelled as for serve")
    which.add_argument("--example", action="store_true", help="print a commented file to start from")
    check.set_defaults(run=_check)


def load_whole(path: Path) -> tuple[Settings, Families]:
    """With all the files that it names. Raises ConfigError."""
    config = settings.load(path)
    try:
        if config.dcsap.tls:
            Trust(config.dcsap.tls)
    except CertificateError as error:
        raise ConfigError(f"{path}: dcsap.tls: {error}") from None
    return config, Families(config)


async def _check(options: argparse.Namespace) -> None:
    if options.example:
        print(toml.shipped("dcu.toml").read_text(), end="")
        return
    config, families = load_whole(options.file or options.config)
    print(f"{config.path} is valid")
    print(f"  state     {config.state_dir}")
    print(f"  zone      {config.zone}")
    print(f"  DCSAP     {config.dcsap.listen}, for {', '.join(map(str, config.dcsap.allow)) or 'nobody'}")
    if tls := config.dcsap.tls:
        revocations = "" if tls.crl else ", without a revocation list"
        print(f"  TLS       {tls.listen}, for {', '.join(map(str, tls.allow)) or 'nobody'}{revocations}")
    for name, port in (("DLMS", config.dlms.remote), ("local", config.dlms.local)) if config.dlms else ():
        if port:
            print(f"  {name:<10}{port.listen}, for {', '.join(map(str, port.allow)) or 'nobody'}")
    if modem := config.modem:
        missing = "" if Path(modem.port).exists() else " (not there now; the daemon will wait for it)"
        print(f"  modem     {modem.kind.upper()} on {modem.port} at {modem.baud} bit/s{missing}")
    else:
        print("  modem     none")
    for entry in config.wired:
        details = [f"logical device {entry.server}"] if entry.protocol != "iec" else []
        details += [str(entry.sign_on)] if entry.sign_on else []
        details += [f"address {entry.hdlc.address.physical}"] if entry.hdlc and entry.hdlc.address.physical else []
        details += [f"client {entry.client}"] if entry.client else []
        details += ["with a password"] if entry.password else []
        details += [f"family {entry.family}"] if entry.family else []
        print(f"  wired     {entry.url}, {', '.join(details)}")
    print(f"  families  {', '.join(families.by_name)}")
    for task in config.collection.tasks:
        every = (
            f"every {task.every} s"
            if isinstance(task.every, int)
            else "once"
            if task.every == "once"
            else f"each {task.every}"
        )
        start = f" from {task.start.isoformat()}" if task.start else ""
        window = f", the last {task.window} s" if task.window else ""
        print(
            f"  task      {task.name}: {task.what} of {' '.join(task.meters)}{window}, {every}{start}, {task.priority}"
        )
    print(f"  keeps     {', '.join(f'{kind} {age // DAY} d' for kind, age in config.collection.retention.items())}")
    _show_appliance(config)
    if config.web:
        files = config.web.certificate_and_key
        by = "" if config.web.plain_http else f", with {files[0] if files else 'a certificate of its own'}"
        print(f"  web       {config.web.url()}, for {', '.join(map(str, config.web.allow)) or 'nobody'}{by}")


def _show_appliance(config: Settings) -> None:
    def source(limit: int, ca: Path | None) -> str:
        return f"up to {limit // MEGABYTE} MiB, HTTPS by {ca or 'the authorities of this system'}"

    host, update = config.host, config.update
    print(f"  firmware  {source(config.firmware.max_bytes, config.firmware.ca)}")
    for name, wiring in host.inputs.items():
        print(f"  input     {name}: {wiring.kind} {wiring.number} of {wiring.device}{', inverted' * wiring.inverted}")
    if host.mode is Mode.OFF:
        print("  host      off: the time, the network, the services and the package are left alone")
        return
    print(f"  host      {f'by the root helper on {host.socket}' if host.mode is Mode.HELPER else 'a sandbox'}")
    ports = ", ".join(f"{port.upper()} on {interface}" for port, interface in host.interfaces.items())
    print(f"  network   {f'{ports}; a change is undone after {host.undo_after} s' if ports else 'left alone'}")
    print(f"  NTP       {', '.join(host.ntp_servers) or 'none'}, unless a list was set at run time")
    older = ", older versions too" * update.allow_older
    print(f"  update    model {update.model}, on trial for {update.trial} s{older}, {source(update.limit, update.ca)}")
    print(f"  signed by {', '.join(map(str, update.keys)) or 'nobody'}")
