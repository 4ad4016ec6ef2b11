"""One soak, from the first start to the comparison of the rows."""

import asyncio
import itertools
import time
from collections import Counter
from random import Random

from tests.soak.faults import FAULTS, Scene
from tests.soak.lab import Lab
from tests.soak.observer import Observer
from tests.soak.unit import Unit
from tests.soak.waiting import Broken, check, until

_ROTATIONS = 0.15
_LAST_LINES = 60


async def soak(folder, options):
    """Whether every promise was kept."""
    lab, unit = Lab(folder, options.seed, options.plc), Unit(folder, options.log or folder / "dcu.log")
    observer, counts, broken = Observer(unit, lab, Random(options.seed)), Counter(), []
    await lab.start()
    await observer.receiver.start()
    await unit.install(lab)
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(part) for part in (unit.run(), _watch(unit, lab, observer))]
            chores = [group.create_task(chore) for chore in observer.chores()]
            await _strike(unit, lab, observer, options, counts)
            for chore in chores:  # a meter that is commanded without pause is not collected meanwhile
                chore.cancel()
            rows, alarms = observer.rows_now(), observer.alarms()
            await until("the cache equals the meters", lambda: observer.cache_equals_meters(rows), pause=2)
            await until("all is delivered", lambda: observer.receiver.has(rows, alarms), pause=2)
            for task in tasks:
                task.cancel()
        await unit.shut_down()
        _look(unit, lab, observer)
    except* Broken as errors:
        broken = errors.exceptions
    print(f"seed {options.seed} on {options.plc}; faults: {_listed(counts)}")
    print(f"acknowledged: {_listed(observer.acknowledged)}")
    print(f"{unit.starts} starts, {len(lab.nonces.seen)} nonces")
    if broken:
        print(*unit.log.read_text(errors="replace").splitlines()[-_LAST_LINES:], sep="\n")
        print(*(f"BROKEN: {error}" for error in broken), sep="\n")
    else:
        print(f"{unit.mark()} salvages, {sum(map(len, rows.values()))} rows and {len(alarms)} alarms compared")
        print("every promise was kept")
    return not broken


async def _strike(unit, lab, observer, options, counts):
    dice, start = Random(options.seed), time.monotonic()
    await observer.audit()
    await observer.rotate()
    await observer.audit()
    later = iter(lambda: time.monotonic() < start + 60 * options.minutes and dice.choice(options.only), False)
    for name in itertools.chain(dice.sample(options.only, len(options.only)), later):
        scene = Scene(unit, lab, observer, Random(dice.random()), is_first=not counts[name])
        print(f"{time.monotonic() - start:6.0f} s  {name}", flush=True)
        unit.note(name)
        if name in ("kill", "power-cut", "full-disk", "damage") and lab.latecomers:
            await lab.substation.set_power(lab.latecomers.pop(), True)
        if scene.dice.random() < _ROTATIONS and not scene.is_first:
            await observer.rotate()
        await FAULTS[name](scene)
        counts[name] += 1
        await observer.audit()
        unit.may_fail = False


async def _watch(unit, lab, observer):
    while True:
        _look(unit, lab, observer)
        await asyncio.sleep(0.5)


def _look(unit, lab, observer):
    observer.receiver.note_nonces()
    unit.salvages()
    check(not lab.complaints, "; ".join(lab.complaints[:3]))


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))
