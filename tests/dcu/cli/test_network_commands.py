"""dcu topology, network, trace and modem probe."""

import json

import pytest

from dcu.cli.commands import modem
from dcu.cli.main import main
from tests.support.processes import BIN, eventually, run, started

METER = "IDS1020700000001"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    state = tmp_path_factory.mktemp("demo")
    options = "--plc", "g3", "--family", "idis", "--hybrid", "--rs485", 1, "--meters", 9, "--days", 1
    with started(BIN / "dcu", "demo", *options, "--instant", "--state", state, "--dcsap-port", 0) as process:
        process.port, process.state = process.port_when_ready(), state
        eventually(lambda: run("meters", "--port", process.port).stdout.count(" yes ") == 11)
        yield process


@pytest.mark.slow
def test_the_g3_demo_and_its_commands(demo, capsys, monkeypatch, tmp_path):
    def dcu(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else err if code else out

    monkeypatch.setenv("DCU_HOST", f"127.0.0.1:{demo.port}")
    assert sorted(meter["medium"] for meter in dcu("meters", "--json")) == ["g3"] * 9 + ["rs485", "tcp"]
    assert dcu("get", METER, "load-profile", "--json")["rows"]

    nodes = {node["name"]: node for node in dcu("topology", "--measure", "--json")}
    assert (nodes["IDS1020700000009"]["parent"], nodes["IDS1020700000005"]["hops"]) == (
        nodes["IDS1020700000008"]["mac"],
        ["rf"],
    )
    assert dcu("topology").splitlines()[-1].split()[:2] == ["`-", "IDS1020700000009"]

    with started(
        BIN / "dcu",
        "trace",
        "--config",
        demo.state / "dcu.toml",
        "--meter",
        "ids*0001",
        "--count",
        2,
        "-w",
        tmp_path / "t",
    ) as trace:
        eventually(lambda: "tracing" in trace.output)
        dcu("get", METER, "clock")
        assert trace.wait(60) == 0
    assert (trace.output.count(METER), (tmp_path / "t").read_bytes()[:4].hex()) == (2, "d4c3b2a1")

    assert "would put out 8 meters" in dcu("network", "allow", METER, code=2)
    assert "8 bytes" in dcu("network", "deny", "02:00:00:00:00:01", code=2)
    assert "list: 9" in dcu("network", "allow", "--all")
    assert "begun" in dcu("network", "rotate-key")
    dcu("network", "deny", METER.lower())
    status = dcu("network", "status", "--json")
    assert (status["deny"], len(status["allow"]), status["up"]) == ([nodes[METER]["mac"]], 9, True)
    assert "not admitted" in dcu("get", METER, "clock", code=6)
    assert "list: 0" in dcu("network", "deny", "--remove", "--all")
    assert "anyone" not in dcu("network", "status")

    assert "another program is using it" in dcu("modem", "probe", demo.state / "modem", code=3)
    assert "does not exist" in dcu("modem", "probe", tmp_path / "nothing", code=3)


@pytest.mark.parametrize(("plc", "state"), [("prime", "base node"), ("g3", "not initialised")])
async def test_the_probe_tells_the_modems_apart(site, plc, state):
    site.build(1)
    await site.lab.start()
    found = await modem.find(str(site.folder / "modem"), [115200, 230400])
    assert (found["kind"], found["state"]) == (plc, state)

    site.lab.modem.power_off()
    assert await modem.find(str(site.folder / "modem"), [115200]) is None
