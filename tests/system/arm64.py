"""make test-arm64: the install and the main job in an arm64 root, under qemu-user.

The emulator is registered in a user namespace of our own, which takes Linux 6.7, and so for no other process.
systemd is not process 1 there: qemu-user has no system call filters.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.debian import CACHE, output
from tests.support.processes import eventually

TEST = "tests/system/test_package.py::test_the_main_job_where_systemd_is_not_running"
EMULATOR = "qemu-aarch64-static"

# A little-endian 64-bit ELF executable or shared object for machine 183, of any ABI.
_MAGIC = "7f454c46 020101 00 0000000000000000 0200 b700"
_MASK = "ffffffff ffffff 00 ffffffffffffffff feff ffff"
_REGISTER = """
mount -t binfmt_misc binfmt_misc "$1"
printf %s "$2" >"$1/register"
shift 2
exec "$@"
"""


def emulator():
    """Unpacked and not installed, since installing it would register it for the whole machine."""
    if found := shutil.which(EMULATOR):
        return found
    if not (kept := CACHE / EMULATOR).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            output("apt-get", "download", "qemu-user-static", cwd=folder)
            output("dpkg-deb", "--extract", *Path(folder).glob("*.deb"), folder)
            Path(folder, "usr/bin", EMULATOR).rename(kept)
    return kept


def main():
    if os.geteuid():
        sys.exit("this needs root")
    magic, mask = ("".join(f"\\x{byte:02x}" for byte in bytes.fromhex(text)) for text in (_MAGIC, _MASK))
    rule = f":arm64:M::{magic}:{mask}:{emulator()}:F"
    with tempfile.TemporaryDirectory() as place:
        # The inner shell starts once it is root in the namespace, and so has the capabilities there.
        waiting = "sh", "-ec", 'read -r _; exec "$@"', "waiting"
        command = "sh", "-ec", _REGISTER, "register", place, rule
        tests = sys.executable, "-m", "pytest", TEST, *sys.argv[1:]
        with subprocess.Popen(
            ["unshare", "--user", "--mount", *waiting, *command, *tests],
            env=os.environ | {"DCU_TEST_ARCHITECTURE": "arm64", "CI": "true"},
            stdin=subprocess.PIPE,
        ) as inner:
            process = Path(f"/proc/{inner.pid}")
            eventually(lambda: not (process / "ns/user").samefile("/proc/self/ns/user"))
            for name in ("uid_map", "gid_map"):
                (process / name).write_text("0 0 65536\n")
            inner.communicate(b"\n")
    sys.exit(inner.returncode)


if __name__ == "__main__":
    main()
