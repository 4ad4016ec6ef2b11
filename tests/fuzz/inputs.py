"""The targets, what they are fed, and the few forms in which they read it."""

import contextlib
import importlib
import re
import tempfile
from pathlib import Path

from tests.support.vectors import FOLDER

_HERE = Path(__file__).parent
_BETWEEN = b"\xa5|\x5a"

TARGETS = sorted(path.stem for path in (_HERE / "targets").glob("*.py"))
kept_open = contextlib.ExitStack()
"""What a target keeps from one input to the next. Whoever runs the target closes it."""


def target(name):
    return importlib.import_module(f"tests.fuzz.targets.{name}")


def findings(name):
    return sorted((_HERE / "findings").glob(f"{name}/*"))


def known(name):
    return [*target(name).seeds(), *(path.read_bytes() for path in findings(name))]


def vectors(*files):
    """Every hex string in these files of other people's bytes, if they are here."""
    texts = [(FOLDER / f"{file}.json").read_text() for file in files if FOLDER.is_dir()]
    return sorted({bytes.fromhex(digits) for digits in re.findall(r'"[<>]?((?:[0-9A-Fa-f]{2})+)"', "".join(texts))})


def joined(*messages):
    """A mark parts them, since a length would not survive the fuzzer's changes."""
    return _BETWEEN.join(messages)


def parts(data, count=None):
    """With a count, exactly that many."""
    return data.split(_BETWEEN) if count is None else [*data.split(_BETWEEN, count - 1), *[b""] * count][:count]


def steps(data):
    """Messages, each after a byte that says what to do with it."""
    return [(part[0], part[1:]) for part in parts(data) if part]


def in_any_pieces(stream, make_feed):
    """What a reader finds in a stream, which must not depend on how that arrives."""
    whole, feed, size = make_feed()(stream), make_feed(), 1 + sum(stream[-1:]) % 7 + len(stream) // 32
    assert whole == [found for at in range(0, len(stream), size) for found in feed(stream[at : at + size])]
    return whole


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory(prefix="dcu-fuzz-") as folder:
        yield Path(folder)
