"""Root's work in the service user's folders. It is done with that user's rights, so no link there can misdirect it."""

import contextlib
import os
import pwd
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

SERVICE_USER = "dcu"
STATE_DIR = Path("/var/lib/dcu-gateway")
"""As the package has them."""

_MOST_LINKS = 8


class Owner(NamedTuple):
    user: int
    group: int

    @classmethod
    def of(cls, state_dir: Path) -> "Owner":
        """Whom the daemon runs as, to judge by its folder. Only root can be anyone but itself."""
        if os.geteuid():
            return cls(os.geteuid(), os.getegid())
        if state_dir == STATE_DIR:
            with contextlib.suppress(KeyError):
                return cls(*pwd.getpwnam(SERVICE_USER)[2:4])
        way = list(_way(state_dir))
        links = (status for status in way if stat.S_ISLNK(status.st_mode) and status.st_uid)
        status = next(links, way[-1])
        with contextlib.suppress(KeyError):
            return cls(*pwd.getpwuid(status.st_uid)[2:4])
        return cls(status.st_uid, status.st_gid)

    @contextlib.contextmanager
    def acting(self) -> Iterator[None]:
        """This holds for the whole process, so it suits a command. In the daemon it changes nothing."""
        if os.geteuid() or not self.user:
            yield
            return
        group, groups = os.getegid(), os.getgroups()
        try:
            os.setgroups(self._groups())
            os.setegid(self.group)
            os.seteuid(self.user)
            yield
        finally:
            os.seteuid(0)
            os.setegid(group)
            os.setgroups(groups)

    def at(self, path: Path) -> contextlib.AbstractContextManager[None]:
        """Acts as the user, if that has a say in where the path leads."""
        has_say = any(status.st_uid == self.user for status in _way(path.absolute().parent))
        return self.acting() if has_say else contextlib.nullcontext()

    def _groups(self) -> list[int]:
        try:
            return os.getgrouplist(pwd.getpwuid(self.user).pw_name, self.group)
        except KeyError:
            return [self.group]


def _way(path: Path, links: int = _MOST_LINKS) -> Iterator[os.stat_result]:
    """Every folder and link that leads there, as far as they exist."""
    for step in [*reversed(path.parents), path]:
        try:
            yield (status := step.lstat())
            if stat.S_ISLNK(status.st_mode) and links:
                yield from _way(step.parent / step.readlink(), links - 1)
        except OSError:
            return
