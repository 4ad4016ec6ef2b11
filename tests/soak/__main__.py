"""Runs the daemon against the lab under faults, and fails at the first broken promise. It needs root.

Each fault comes once, and then more by lot until the time is up. The seed fixes the faults, but not their timing.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from tests.soak.faults import FAULTS
from tests.soak.lab import IDLE_TIMEOUT
from tests.soak.run import soak
from tests.support.debian import HARMLESS

# Whatever happens to the soak, its mounts, ports and processes end with these.
NAMESPACES = "--mount", "--net", "--pid", "--mount-proc"
APART = "setpriv", "--pdeathsig", "KILL", "unshare", *NAMESPACES, "--kill-child", *HARMLESS

parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--minutes", type=float, default=10)
parser.add_argument("--plc", choices=["prime", "g3"], default="prime")
parser.add_argument("--only", nargs="+", choices=FAULTS, default=list(FAULTS), metavar="FAULT", help=", ".join(FAULTS))
parser.add_argument("--log", type=Path, metavar="FILE", help="where to keep the daemon's log")
parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
options = parser.parse_args()

if not options.inside:
    if os.geteuid() != 0:
        parser.error("it needs root, for namespaces and a loop device")
    with tempfile.TemporaryDirectory(prefix="soak-") as folder:
        sys.exit(subprocess.call([*APART, sys.executable, "-m", "tests.soak", *sys.argv[1:], "--inside", folder]))
if os.getpid() != 1:
    parser.error("--inside is for its own use")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every start would compile the daemon
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=512m", "tmpfs", options.inside], check=True)
with mock.patch("dcu.lab.meter.IDLE_TIMEOUT", IDLE_TIMEOUT):
    sys.exit(not asyncio.run(soak(options.inside, options)))
