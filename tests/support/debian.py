"""Debian 12 root folders, built once from the mirror that this machine's apt uses, and kept outside the work tree."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

SUITES = {"Debian": "bookworm", "Debian-Security": "bookworm-security"}
CACHE = Path(os.environ.get("DCU_TEST_CACHE", "/var/cache/dcu-gateway-tests"))

# Each of these acts on the whole machine, whatever the namespace.
_WITHHELD = "sys_time sys_module sys_boot sys_rawio sys_pacct sys_tty_config syslog wake_alarm block_suspend"
_WITHHELD += " audit_control audit_read audit_write mac_admin mac_override"
HARMLESS = ["setpriv", "--bounding-set", ",".join(f"-{name}" for name in _WITHHELD.split())]


def output(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, f"{command}: status {result.returncode}\n{result.stdout}{result.stderr}"
    return result.stdout


def bootstrap_command(packages, target, *options):
    """For mmdebstrap, with this machine's sources and its settings for reaching them."""
    known = output("apt-get", "indextargets", "--format", "$(LABEL) $(REPO_URI)").splitlines()
    mirrors = dict(line.rsplit(" ", 1) for line in known)
    assert "Debian" in mirrors, "apt knows no Debian mirror: run apt-get update"
    sources = [f"deb {mirrors[label]} {suite} main" for label, suite in SUITES.items() if label in mirrors]
    wanted = ("Acquire::Check-", "Acquire::http")
    settings = [line for line in output("apt-config", "dump", "--no-empty").splitlines() if line.startswith(wanted)]
    return [
        *("mmdebstrap", "--mode=root", "--variant=apt", f"--include={','.join(packages)}", *options),
        *(f"--aptopt={line}" for line in [*settings, 'Acquire::Retries "3";']),
        *(SUITES["Debian"], target, *sources),
    ]


def root_with(packages):
    """The essential packages, apt, and these with what they depend on. Never write to it."""
    packages = sorted(set(packages))
    architecture = os.environ.get("DCU_TEST_ARCHITECTURE") or output("dpkg", "--print-architecture").strip()
    root = CACHE / f"bookworm-{architecture}-{hashlib.sha256(' '.join(packages).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with root.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            unfinished = root.with_suffix(".unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            apart = ("unshare", "--mount", "--uts", "--ipc", "--pid", "--kill-child", "--mount-proc", *HARMLESS)
            options = f"--architectures={architecture}", "--skip=check/qemu"
            output(*apart, *bootstrap_command(packages, unfinished, *options), stdin=subprocess.DEVNULL)
            unfinished.rename(root)
    return root
