"""Runs the benchmarks named, or all. Each figure is a ratio within this run; one short of its target fails the run."""

import importlib
import platform
import sys

BENCHMARKS = ["decoding", "collection", "firmware", "web"]

print(f"Python {platform.python_version()} on {platform.machine()}")
missed = 0
for name in sys.argv[1:] or BENCHMARKS:
    if name not in BENCHMARKS:
        sys.exit(f"there is no benchmark {name}; choose from {', '.join(BENCHMARKS)}")
    module = importlib.import_module(f"tests.bench.{name}")
    print(f"\n{module.__doc__}")
    for figure in module.measure():
        print(f"  {figure}")
        missed += not figure.met
sys.exit(bool(missed))
