"""Runs the benchmarks named, or the usual ones. A figure that is short of its target fails the run."""

import importlib
import logging
import platform
import sys
import time

USUAL = ["decoding", "collection", "firmware", "month", "line", "reads", "size", "web"]
BENCHMARKS = [*USUAL, "sizing"]

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"there is no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
logging.disable(logging.WARNING)
print(f"Python {platform.python_version()} on {platform.machine()}")
missed = 0
for name in sys.argv[1:] or USUAL:
    module, began = importlib.import_module(f"tests.bench.{name}"), time.monotonic()
    print(f"\n{name}: {module.__doc__}", flush=True)
    for figure in module.measure():
        print(f"  {figure}", flush=True)
        missed += not figure.met
    print(f"  ({time.monotonic() - began:.0f} s)")
sys.exit(f"\n{missed} missed" if missed else 0)
