"""The machine itself, as the root helper's verbs see it."""

import asyncio
import contextlib
from pathlib import Path

from dcu.dlms.data import printable
from dcu.host.system import Refused

_TIMEOUT = 100.0
_MAX_OUTPUT = 1024 * 1024
_ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
    "LC_ALL": "C.UTF-8",
    "SYSTEMCTL_SKIP_SYSV": "1",  # or systemctl itself would write to /etc/rc?.d, which the unit does not allow
}


class Machine:
    root = Path("/")

    async def run(self, *command: str) -> str:
        pipe = asyncio.subprocess.PIPE
        try:
            process = await asyncio.create_subprocess_exec(
                *command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=_ENVIRONMENT, cwd="/"
            )
        except OSError as error:
            raise Refused(f"cannot run {command[0]}: {error.strerror}") from None
        try:
            async with asyncio.timeout(_TIMEOUT):
                output, complaint, status = await asyncio.gather(
                    _beginning(process.stdout), _beginning(process.stderr), process.wait()
                )
        except TimeoutError:
            raise Refused(f"{command[0]} did not finish within {_TIMEOUT:.0f} s") from None
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
        if status:
            words = printable(b" ".join((complaint or output).split())[-300:]) or f"exit status {status}"
            raise Refused(f"{command[0]} failed: {words}")
        return output.decode(errors="replace")


async def _beginning(stream: asyncio.StreamReader | None) -> bytes:
    kept = b""
    while stream and (more := await stream.read(65536)):
        kept += more[: _MAX_OUTPUT - len(kept)]
    return kept
