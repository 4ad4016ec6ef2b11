import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.soak.faults import FAULTS


@pytest.mark.system
def test_each_fault_once():
    if os.geteuid() != 0 or not shutil.which("mkfs.ext4"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("the soak needs root and mkfs.ext4")
    command = sys.executable, "-m", "tests.soak", "--seed", "1", "--minutes", "0"
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    assert " 0 alarms" not in result.stdout, result.stdout
    assert all(f"1 {name}" in result.stdout for name in FAULTS), result.stdout
