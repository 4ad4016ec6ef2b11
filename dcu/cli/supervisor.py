"""Runs `dcu serve` as a child process, and starts it again whenever it exits."""

import asyncio
import contextlib
import ctypes
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from dcu.cli.common import CommandError

_PR_SET_PDEATHSIG = 1
_STOP_TIMEOUT = 10.0
_FIRST_DELAY, _LONGEST_DELAY = 0.2, 5.0


async def supervise(config: Path, pid_file: Path, on_first_ready: Callable[[str], Awaitable[None]]) -> None:
    """Runs until cancelled. Raises CommandError if the daemon fails to start the first time."""
    prctl = ctypes.CDLL(None).prctl
    delay, has_run = _FIRST_DELAY, False
    while True:
        daemon = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "dcu", "serve", "--config", str(config)),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            process_group=0,  # Ctrl-C reaches us alone, and we stop the daemon before the lab
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM)),  # it must not outlive a killed demo
        )
        try:
            draft = pid_file.with_suffix(".new")
            draft.write_text(f"{daemon.pid}\n")
            draft.replace(pid_file)
            assert daemon.stdout is not None
            if line := (await daemon.stdout.readline()).decode().strip():
                if not has_run:
                    await on_first_ready(line)
                delay, has_run = _FIRST_DELAY, True
            status = await daemon.wait()
        except BaseException:
            await _stop(daemon)
            pid_file.unlink(missing_ok=True)
            raise
        if not has_run:
            pid_file.unlink()
            raise CommandError("the daemon did not start")
        print(f"the daemon exited with status {status}; starting it again", file=sys.stderr)
        await asyncio.sleep(delay)
        delay = min(2 * delay, _LONGEST_DELAY)


async def _stop(daemon: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        daemon.terminate()
        try:
            await asyncio.wait_for(daemon.wait(), _STOP_TIMEOUT)
        except TimeoutError:
            daemon.kill()
    await daemon.wait()
