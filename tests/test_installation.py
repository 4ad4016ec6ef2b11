"""The product as pip installs it, far from the source tree."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import eventually, run, started

SOURCE = Path(__file__).resolve().parents[1]
PARTS = ["dcu", "plc", "webui", "config", "pyproject.toml", "README.md", ".gitignore"]


def succeed(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_copy_runs_the_demo(tmp_path, origin):
    copy, elsewhere, pip = tmp_path / "copy", tmp_path / "elsewhere", (sys.executable, "-m", "pip")
    copy.mkdir()
    elsewhere.mkdir()
    for part in PARTS:
        (shutil.copytree if (SOURCE / part).is_dir() else shutil.copy)(SOURCE / part, copy / part)
    if origin == "git":
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.org commit --no-gpg-sign -m test",
        ):
            succeed("git", *command.split(), cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    else:
        succeed(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        [requirement] = tmp_path.glob("*.whl")
    succeed(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    succeed(*pip, "--python", tmp_path / "venv/bin/python", "install", requirement)
    shutil.rmtree(copy)
    dcu = tmp_path / "venv/bin/dcu"

    with started(dcu, "demo", "--instant", "--meters", 1, "--dcsap-port", 0, cwd=elsewhere) as demo:
        read = "get", "--port", demo.port_when_ready(), "SAG2030000001", "1.8.0"
        assert eventually(lambda: run(*read, program=dcu, cwd=elsewhere).stdout).endswith(" Wh\n")
    assert "state_dir" in run("check-config", "--example", program=dcu, cwd=elsewhere).stdout
