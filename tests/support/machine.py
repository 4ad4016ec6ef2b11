"""A throw-away machine: a copy of a Debian root in mount, pid, uts, ipc, cgroup and network namespaces of its own.

It has loopback and no other interface, no device but the likes of /dev/null and pseudo-terminals, a read-only /sys and
/proc/sys, and none of the capabilities that reach the real clock or kernel. The source tree is at /src, read-only.

    machine.boot()                            # systemd is process 1; or boot(systemd=False), where nothing runs
    machine.run("ip", "link").stdout          # fails the test unless the status is 0, or check=False
    machine.run("id", user="dcu")
    machine.dcu("check-config", "--example")  # the source tree's dcu, on Debian's Python
    with machine.started("dnsmasq", "--no-daemon") as process: ...
    machine.write("/etc/motd", "text"), machine.read("/etc/motd"), machine.exists("/etc/motd")
    with machine.network(): ...               # sockets that the test opens in here are on the machine's network
    machine.cut_power()                       # kills everything; the files stay, for the next boot()
"""

import contextlib
import ctypes
import os
import select
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.support.debian import HARMLESS, output
from tests.support.processes import PATIENCE, eventually, started

SOURCE = Path(__file__).resolve().parents[2]
ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8", "DEBIAN_FRONTEND": "noninteractive"}
FROM_SOURCE = ("env", "PYTHONPATH=/src", "PYTHONDONTWRITEBYTECODE=1", "python3", "-m", "dcu")

_CLONE_NEWNET = 0x40000000
_NAMESPACES = "--mount", "--uts", "--ipc", "--net", "--cgroup", "--pid"
_MASKED = (
    "systemd-sysctl.service systemd-binfmt.service proc-sys-fs-binfmt_misc.automount systemd-modules-load.service "
    "systemd-udev-trigger.service systemd-random-seed.service systemd-pstore.service systemd-journald-audit.socket "
    "sys-kernel-config.mount sys-kernel-debug.mount sys-kernel-tracing.mount sys-fs-fuse-connections.mount "
    "dev-hugepages.mount getty.target timers.target"
)
_ENTER = f"""
lower=$1 folder=$2 source=$3; shift 3
layers="lowerdir=$lower,upperdir=$folder/upper,workdir=$folder/work"
grep -q 4294967295 /proc/self/uid_map || layers=$layers,userxattr  # in a user namespace
mount -t overlay -o "$layers" overlay "$folder/root"
cd "$folder/root"
mkdir -p src
mount --bind -o ro "$source" src
mount -t proc proc proc
for part in sys sysrq-trigger irq bus; do [ ! -e proc/$part ] || mount --bind -o ro proc/$part proc/$part; done
mount -t sysfs -o ro sysfs sys
[ "$1" = sh ] || mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs -o mode=755 tmpfs dev
for name in null zero full random urandom tty; do
    cp -a /dev/$name dev/ || {{ touch dev/$name; mount --bind -o ro /dev/$name dev/$name; }}  # likewise
done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=666,mode=620,gid=5 devpts dev/pts
mount -t tmpfs tmpfs dev/shm
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin; ln -s fd/1 dev/stdout; ln -s fd/2 dev/stderr
for unit in {_MASKED}; do ln -sf /dev/null etc/systemd/system/$unit; done
echo machine >etc/hostname
printf '127.0.0.1 localhost machine\\n::1 localhost\\n' >etc/hosts
[ -L etc/resolv.conf ] || : >etc/resolv.conf
hostname machine
ip link set lo up
pivot_root . mnt
cd /
umount --lazy /mnt
mount --make-rshared /
touch /run/entered
exec "$@"
"""


def _own_cgroup():
    mounted = output("findmnt", "--noheadings", "--first-only", "--types", "cgroup2", "--output", "TARGET").strip()
    [own] = [line[3:] for line in Path("/proc/self/cgroup").read_text().splitlines() if line.startswith("0::")]
    return Path(mounted + own)


class Machine:
    def __init__(self, root, folder):
        self._root, self._folder = root, folder
        self._outer = self._cgroup = self.pid = None
        for name in ("upper", "work", "root"):
            (folder / name).mkdir(mode=0o755, parents=True)

    def boot(self, systemd=True, wait=True):
        """With `wait`, returns when systemd has no job left."""
        assert not self._outer, "it runs already"
        command = ["unshare", *_NAMESPACES, "--kill-child", *HARMLESS]
        command += ["sh", "-euc", _ENTER, "enter", self._root, self._folder, SOURCE]
        if systemd:
            self._cgroup = Path(tempfile.mkdtemp(prefix="dcu-test-", dir=_own_cgroup()))
            self._cgroup.chmod(0o755)
            command = ["sh", "-ec", 'echo $$ >"$0/cgroup.procs"; exec "$@"', self._cgroup, *command]
            command += ["/lib/systemd/systemd", "--unit=multi-user.target"]
        else:
            command += ["sh", "-c", "sleep infinity & wait"]  # the shell reaps orphans
        with (self._folder / "console").open("w") as console:
            self._outer = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command],
                env=ENVIRONMENT | {"container": "other"},
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                start_new_session=True,
            )
        self.pid = eventually(self._first_process)
        if systemd:
            eventually(lambda: self.exists("/run/systemd/private"))
        if systemd and wait:
            eventually(lambda: self.systemctl("is-system-running", "--wait", check=False) in ("running", "degraded"))
        return self

    def _first_process(self):
        assert self.is_on, (self._folder / "console").read_text()
        found = subprocess.run(["pgrep", "--parent", str(self._outer.pid)], capture_output=True, check=False).stdout
        return found and Path(f"/proc/{int(found)}/root/run/entered").exists() and int(found)

    @property
    def is_on(self):
        """False after it has shut down or rebooted, too: nothing starts it again but cut_power() and boot()."""
        return self._outer is not None and self._outer.poll() is None

    def cut_power(self):
        if self.is_on:
            with self._frozen(), contextlib.suppress(ProcessLookupError):
                first = os.pidfd_open(self.pid or self._outer.pid)
                signal.pidfd_send_signal(first, signal.SIGKILL)
                select.select([first], [], [], PATIENCE)  # it is the last to end
                os.close(first)
            self._outer.wait(PATIENCE)
        if self._cgroup:
            eventually(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
            for folder, _, _ in os.walk(self._cgroup, topdown=False):
                Path(folder).rmdir()
        self._outer = self._cgroup = self.pid = None

    @contextlib.contextmanager
    def _frozen(self):
        """Or a process might see systemd die, and have the time to act on that."""
        if not self._cgroup:
            yield
            return
        (self._cgroup / "cgroup.freeze").write_text("1")
        try:
            eventually(lambda: "frozen 1" in (self._cgroup / "cgroup.events").read_text())
            yield
        finally:
            (self._cgroup / "cgroup.freeze").write_text("0")

    def _inside(self, command, user):
        assert self.is_on, "the machine is off"
        who = ["--reuid", user, "--regid", user, "--init-groups"] if user else []
        return ["nsenter", "--target", str(self.pid), *_NAMESPACES, *HARMLESS, *who, *map(str, command)]

    def run(self, *command, user=None, check=True, input="", timeout=3 * PATIENCE):
        """The output is bytes if `input` is."""
        result = subprocess.run(
            self._inside(command, user),
            env=ENVIRONMENT,
            input=input,
            text=isinstance(input, str),
            capture_output=True,
            timeout=timeout,
            check=False,
        )
        assert not (check and result.returncode), f"{command}: {result.returncode}\n{result.stdout}{result.stderr}"
        return result

    def dcu(self, *arguments, **options):
        return self.run(*FROM_SOURCE, *arguments, **options)

    def systemctl(self, *arguments, **options):
        return self.run("systemctl", *arguments, **options).stdout.strip()

    @contextlib.contextmanager
    def started(self, *command, user=None):
        """A processes.Process, which gets SIGTERM at the end of the block."""
        with started(*self._inside(command, user), env=ENVIRONMENT, stdin=subprocess.DEVNULL) as process:
            # nsenter stays as the parent and passes no signal on.
            process.terminate = lambda: process.poll() is None and _terminate_children(process.pid)
            yield process

    # Files go through commands: from outside, an absolute link in the copy would lead to the real machine.

    def write(self, path, content, mode=0o644):
        self.run("install", "-D", f"--mode={mode:o}", "/proc/self/fd/0", path, input=content)

    def read(self, path):
        return self.run("cat", path).stdout

    def exists(self, path):
        return self.run("test", "-e", path, check=False).returncode == 0

    @contextlib.contextmanager
    def network(self):
        """For this thread, and the threads and processes that it starts meanwhile."""
        setns = ctypes.CDLL(None).setns
        with Path("/proc/thread-self/ns/net").open() as outside, Path(f"/proc/{self.pid}/ns/net").open() as inside:
            assert setns(inside.fileno(), _CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(outside.fileno(), _CLONE_NEWNET) == 0


def _terminate_children(parent):
    for child in subprocess.run(["pgrep", "--parent", str(parent)], capture_output=True, check=False).stdout.split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(child), signal.SIGTERM)


@contextlib.contextmanager
def copy_of(root):
    """A machine that is still off."""
    with tempfile.TemporaryDirectory(prefix="dcu-machine-") as folder:
        machine = Machine(root, Path(folder))
        try:
            yield machine
        finally:
            machine.cut_power()
