"""dcu firmware and dcu lab image, against the demo."""

import json
import os
import pty
import subprocess

import pytest

from dcu.cli.main import main
from tests.support.processes import BIN, eventually, run, started


@pytest.mark.slow
def test_the_firmware_commands(tmp_path, capsys):
    def dcu(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else out + err

    def firmware(*arguments, code=0):
        return dcu("firmware", *arguments, "--config", state / "dcu.toml", code=code)

    state, good, bad = tmp_path / "demo", tmp_path / "good.bin", tmp_path / "bad.bin"
    dcu("lab", "image", good, "--version", "V3", "--size", 2000)
    dcu("lab", "image", bad, "--corrupt", "--size", 2000)
    demo = BIN / "dcu", "demo", "--meters", 4, "--days", 0, "--instant", "--state", state, "--dcsap-port", 0
    with started(*demo) as process:
        port = process.port_when_ready()
        eventually(lambda: dcu("meters", "--port", port).count(" yes ") == 5)
        assert "no update has been ordered" in firmware("status")
        assert "either name some meters" in firmware("start", good, code=2)
        assert "no meter is named 'XYZ*'" in firmware("start", good, "xyz*", code=1)
        assert "cannot read it" in firmware("start", tmp_path / "none", "--all", code=2)

        firmware("pause")
        assert "updates started: 5" in firmware("start", good, "--all")
        assert "has an update running" in firmware("start", bad, "sag*", code=1)
        assert firmware("status").rstrip().endswith("5 waiting; PAUSED")
        assert "updates aborted: 3" in firmware("abort", "SIM*", "LAB*", "BAL*")
        firmware("resume")
        assert "failed the meter's verification" in firmware("start", bad, "BAL*", "--watch", code=1)

        ours, theirs = pty.openpty()
        watch = [BIN / "dcu", "firmware", "status", "--watch", "--config", state / "dcu.toml"]
        subprocess.run(watch, stdout=theirs, timeout=60, check=True)
        drawn = os.read(ours, 65536).decode()
        os.close(ours), os.close(theirs)
        assert ("\x1b[3A\x1b[J" in drawn, "[####################] 100%  2 success" in drawn) == (True, True)
        updates = firmware("status", "SAG*", "--json")["updates"]
        assert [(update["version"], update["note"]) for update in updates] == [("V3", "version V2.14 -> V3")] * 2

    with started(*demo) as process:
        assert "V3" in run("get", "--port", process.port_when_ready(), "SAG2030000001", "firmware").stdout
    assert "no daemon answers" in firmware("status", code=3)
