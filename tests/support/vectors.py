"""Bytes made by other people's implementations. They live beside the repository, not in it."""

import json
import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("DCU_VECTORS") or Path(__file__).resolve().parents[3] / "shared" / "vectors")


def vectors(file, pick, name=lambda entry: entry["name"]):
    """Parametrises a test's `vector` with the entries that `pick` takes from a file."""
    if not FOLDER.is_dir():
        assert not os.environ.get("CI"), f"the test vectors are missing from {FOLDER}"
        return pytest.mark.skip(reason="the test vectors are not here; DCU_VECTORS names their folder")
    entries = list(pick(json.loads((FOLDER / file).read_text())))
    assert entries
    return pytest.mark.parametrize("vector", entries, ids=map(name, entries))
