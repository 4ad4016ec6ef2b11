"""Fuzzes our parsers with atheris: python -m tests.fuzz [TARGET ...] --seconds N

Each module in targets/ states a contract. Its `check(data)` fails if that is broken, and otherwise says whether the
parser took the input; its `seeds()` are where the fuzzer starts, and it may have a `mutate(data, dice)` that knows the
format. No input may take 3 s of CPU or 1 GiB.

What the fuzzer learns stays in dist/fuzz/ for the next run. Once a failure is mended, move its input to
findings/TARGET/ under a name that says what it is; make test then runs it.
"""

import argparse
import hashlib
import importlib.util
import os
import random
import resource
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

from tests.fuzz import inputs

WORK = Path(__file__).resolve().parents[2] / "dist" / "fuzz"
_SECONDS_PER_INPUT = 3
_MEMORY = 1 << 30


class TooSlow(BaseException):
    """Not an Exception, so that no parser can take it for its own."""


def _too_slow(*_):
    raise TooSlow(f"one input took more than {_SECONDS_PER_INPUT} s of CPU")


def _keep(folder, data):
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / hashlib.sha1(data).hexdigest()).write_bytes(data)
    return path


def _fuzz(name, seconds):
    """Goes on after a failure, and reports each place that fails once. Ends the process."""
    import atheris

    with atheris.instrument_imports(include=["dcu", "plc", "tarfile"]):
        target = inputs.target(name)
    corpus, places, runs = WORK / name / "corpus", set(), 0
    for data in inputs.known(name):
        _keep(corpus, data)
    began = time.process_time()

    def run(data):
        nonlocal runs
        runs += 1
        signal.setitimer(signal.ITIMER_PROF, _SECONDS_PER_INPUT)
        try:
            target.check(data)
        except (Exception, TooSlow) as error:
            signal.setitimer(signal.ITIMER_PROF, 0)
            place = type(error), *traceback.extract_tb(error.__traceback__)[-1][:2]
            if place not in places:
                places.add(place)
                print(f"{name} fails on {_keep(WORK / name / 'failures', data)}")
                traceback.print_exception(error, limit=-5, file=sys.stdout)
                sys.stdout.flush()
        signal.setitimer(signal.ITIMER_PROF, 0)
        if time.process_time() - began > seconds:
            kept = len(list(corpus.iterdir()))
            print(f"{name}: {runs} runs in {seconds} s of CPU, {kept} inputs kept, {len(places)} failures", flush=True)
            os._exit(bool(places))

    def mutate(data, most, seed):
        changed = target.mutate(bytes(data), random.Random(seed)) if seed % 4 and hasattr(target, "mutate") else None
        return changed[:most] if changed else atheris.Mutate(data, most)

    signal.signal(signal.SIGPROF, _too_slow)
    resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    longest = getattr(target, "LONGEST", 2048)
    options = [f"-max_len={longest}", f"-artifact_prefix={corpus.parent}/"]
    atheris.Setup([name, str(corpus), *options], run, custom_mutator=mutate)
    atheris.Fuzz()


def _in_own_process(name, seconds):
    """libFuzzer starts once in a process, and its temporary files go when that has ended."""
    (WORK / name).mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "tests.fuzz", name, "--seconds", str(seconds), "--here"]
    with (WORK / name / "log").open("w") as log, inputs.scratch() as folder:
        status = subprocess.run(command, stderr=log, env=os.environ | {"TMPDIR": str(folder)}, check=False).returncode
    if status:
        print(f"{name}: see also {log.name}", flush=True)
    return status


def _replay(name):
    target, failures = inputs.target(name), 0
    for path in (paths := sorted((WORK / name).glob("*/*"))):
        try:
            target.check(path.read_bytes())
        except Exception as error:
            failures += 1
            print(f"{name} fails on {path}: {error!r:.200}")
    inputs.kept_open.close()
    print(f"{name}: {len(paths)} inputs, {failures} failures")
    return failures


def main():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description="Fuzzes our parsers, one after the other.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"by default all: {', '.join(inputs.TARGETS)}")
    parser.add_argument("--seconds", type=int, default=60, help="of CPU for each target (default: %(default)s)")
    parser.add_argument("--replay", action="store_true", help="only run what earlier runs kept, as for coverage.py")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(inputs.TARGETS):
        parser.error(f"there is no target {min(unknown)}; choose from {', '.join(inputs.TARGETS)}")
    if not (arguments.replay or importlib.util.find_spec("atheris")):
        parser.error("atheris is missing; make fuzz installs it")
    run = _fuzz if arguments.here else _in_own_process
    names = arguments.targets or inputs.TARGETS
    outcomes = [_replay(name) if arguments.replay else run(name, arguments.seconds) for name in names]
    return any(outcomes)


if __name__ == "__main__":
    sys.exit(main())
