"""dcu doctor."""

import argparse
from collections import Counter

from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, print_json
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.toml import ConfigError
from dcu.doctor.examination import examine
from dcu.doctor.findings import Finding, Level, problem
from dcu.host.root.machine import Machine

_CODES = "It exits with 0 if there is no problem, whatever the warnings; with 1 if there is; with 2 for a bad FILE."


def register(commands: Commands) -> None:
    doctor = commands.add_parser("doctor", help="check an installation, and say what to fix", epilog=_CODES)
    orders.add_config(doctor)
    doctor.add_argument("--quick", action="store_true", help="do not read the profiles in the database")
    doctor.add_argument("--json", action="store_true")
    doctor.set_defaults(run=_doctor)


async def _doctor(options: argparse.Namespace) -> None:
    found: list[dict[str, str]] = []

    def note(check: str, finding: Finding) -> None:
        found.append({"check": check, **finding._asdict()})
        if not options.json:
            print(f"{finding.level.upper() if finding.fix else finding.level:8} {check:14} {finding.text}", flush=True)
            if finding.fix:
                print(f"{'':23} fix: {finding.fix}")

    failure = Exit.FAILED
    try:
        config = settings.load(options.config)
    except ConfigError as error:
        failure = Exit.USAGE
        note("configuration", problem(str(error), "correct it, name another with --config, or run this as root"))
    else:
        async for check, finding in examine(config, Clock(), Machine(), quick=options.quick):
            note(check, finding)
    levels = Counter(each["level"] for each in found)
    problems, warnings = levels[Level.PROBLEM], levels[Level.WARNING]
    if options.json:
        print_json({"problems": problems, "warnings": warnings, "findings": found})
    if problems:
        raise CommandError(f"problems: {problems}, warnings: {warnings}", failure)
    if not options.json:
        print(f"no problems; warnings: {warnings}")
