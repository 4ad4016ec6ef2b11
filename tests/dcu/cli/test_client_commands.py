"""dcu meters, get, set, action and lab, and the Python API, against one running demo."""

import asyncio
import json
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from dcu import api
from dcu.cli.main import main
from tests.support.processes import BIN, eventually, free_port, run, started

METER = "SAG2030000001"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    state = tmp_path_factory.mktemp("demo") / ("a folder with a name too long for a socket " * 3).strip()
    with started(BIN / "dcu", "demo", "--instant", "--meters", 4, "--state", state, "--dcsap-port", 0) as process:
        process.port, process.state = process.port_when_ready(), state
        eventually(lambda: run("meters", "--port", process.port).stdout.count(" yes ") == 5)
        yield process


@pytest.fixture
def dcu(demo, capsys, monkeypatch):
    """Runs a command, checks its exit code, and gives what it printed: the error, if there is one."""
    monkeypatch.setenv("DCU_HOST", f"127.0.0.1:{demo.port}")

    def command(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else err if code else out

    return command


def test_meters(dcu):
    head, *rows = dcu("meters").splitlines()
    assert head.split()[:4] == ["ID", "NAME", "PRESENT", "MEDIUM"]
    listed = {meter["name"]: meter for meter in dcu("meters", "--json")}
    assert [row.split()[:2] for row in rows] == [[str(meter["device_id"]), name] for name, meter in listed.items()]
    assert listed[METER] | {"medium": "prime", "present": True, "mac": "02:00:01:c9:c3:81"} == listed[METER]
    assert datetime.fromisoformat(listed[METER]["last_contact"]).tzinfo


def test_a_meter_by_name_or_id_and_an_object_in_any_spelling(dcu):
    device_id = next(meter["device_id"] for meter in dcu("meters", "--json") if meter["name"] == METER)
    for meter, target in [(METER, "name"), (METER.lower(), "0.0.42.0.0.255"), (device_id, "1/0-0: 42.0.0 * 255/2")]:
        assert dcu("get", meter, target) == f"{METER}\n"
    assert dcu("get", "dcu", "statistics/3") == "1\n"


def test_values_have_their_scaler_and_unit(dcu):
    assert re.fullmatch(r"1\.8\.0    \d+ Wh\nvoltage  2\d\d\.\d V\n", dcu("get", METER, "1.8.0", "voltage"))
    volts = dcu("get", METER, "32.7.0", "--json")
    assert volts == {
        "object": "3/1-0:32.7.0.255/2",
        "type": "u16",
        "value": volts["raw"] / 10,
        "unit": "V",
        "raw": volts["raw"],
        "scaler": -1,
    }
    assert datetime.fromisoformat(dcu("get", METER, "clock").strip()).utcoffset() in (
        timedelta(hours=n) for n in (1, 2)
    )


def test_a_profile_is_a_table(dcu):
    end = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(days=1)
    bounds = "--from", (end - timedelta(hours=5)).isoformat(), "--to", end.isoformat()
    head, *rows = dcu("get", METER, "load-profile", *bounds).splitlines()
    assert re.split(r"  +", head)[:3] == ["time", "0-0:96.10.1", "1.8.0 [Wh]"]
    assert len(rows) == 6
    profile = dcu("get", METER, "99.1.0", *bounds, "--json")
    assert [row.split() for row in rows] == [list(map(str, row)) for row in profile["rows"]]
    assert datetime.fromisoformat(profile["rows"][-1][0]) == end


def test_set_takes_the_type_from_the_attribute_or_from_the_value(dcu):
    assert dcu("set", METER, "0-0:17.0.1/4", "9000") == "success\n"
    assert dcu("get", METER, "0-0:17.0.1/4", "--json")["value"] == 9000
    dcu("set", METER, "0-0:17.0.1/9", "[u16:1, u16:0x10]")
    assert dcu("get", METER, "0-0:17.0.1/9") == "[1, 16]\n"
    dcu("set", METER, "0-0:96.13.0", "text:a, b \x1b[2J")
    assert dcu("get", METER, "0-0:96.13.0") == "hex:612c2062201b5b324a\n"


def test_action_switches_the_relay_that_the_lab_shows(dcu, demo):
    def relay():
        return {m["name"]: m["relay"] for m in dcu("lab", "--state", demo.state, "status", "--json")}["LAB2030000002"]

    assert dcu("action", "LAB2030000002", "disconnect") == "success\n"
    assert (relay(), dcu("get", "LAB2030000002", "relay")) == ("disconnected", "false\n")
    assert dcu("action", "LAB2030000002", "70/0-0:96.3.10/2", "i8:0", "--json")["result"] == "success"
    assert relay() == "connected"


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["set", METER, "1.8.0", "0"], 1, "3/1-0:1.8.0.255/2: read-write-denied"),
        (["get", METER, "1.8.0", "--role", "public"], 1, "read-write-denied"),
        (["get", METER, "1.8"], 2, "not an OBIS code"),
        (["get", METER, "voltag"], 2, "did you mean voltage?"),
        (["get", METER, "0-0:200.1.2"], 2, "put it in front"),
        (["get", METER, "clock", "--from", "6h"], 2, "rows of a profile"),
        (["action", METER, "relay"], 2, "say which method"),
        (["set", METER, "0-0:17.0.1/4", "u8:300"], 2, "does not fit"),
        (["set", METER, "0-0:96.13.0", "hello"], 2, "write text:abc"),
        (["get", "SAG999", "clock"], 4, "no meter on the list is called 'SAG999'"),
        (["get", "999", "clock"], 4, "EUNKNOWN"),
    ],
)
def test_exit_codes(dcu, arguments, code, message):
    assert message in dcu(*arguments, code=code)


def test_one_refused_object_does_not_hide_the_others(dcu):
    refused, name = dcu("get", METER, "1.8.9", "name", "--json", code=1)
    assert (refused["error"], refused["code"], name["value"]) == ("object-undefined", 4, METER)


def test_no_concentrator_and_no_lab(dcu, tmp_path):
    assert "connection refused" in dcu("meters", "--port", free_port(), code=3)
    assert "no demo is running" in dcu("lab", "--state", tmp_path, "status", code=3)


def test_the_labs_folder_may_come_before_or_after_the_verb(dcu, demo):
    assert METER in dcu("lab", "--state", demo.state, "status")
    assert METER in dcu("lab", "status", "--state", demo.state)


def test_the_environment_names_the_configuration_unless_the_option_does(dcu, demo, monkeypatch, tmp_path):
    for module in ("main", "orders"):
        monkeypatch.setattr(f"dcu.cli.{module}.INSTALLED", tmp_path / "etc/dcu.toml")
    assert "with --config or DCU_CONFIG" in dcu("host", "status", code=2)

    monkeypatch.setenv("DCU_CONFIG", str(demo.state / "dcu.toml"))

    assert "sandbox" in dcu("host", "status")
    assert "other.toml: cannot read it" in dcu("host", "status", "--config", tmp_path / "other.toml", code=2)


def test_lab_power_and_modem_faults(dcu, demo):
    def present():
        return {meter["name"] for meter in dcu("meters", "--json") if meter["present"]}

    lab, meter = ("lab", "--state", demo.state), "SIM2030000003"
    assert "the lab has no meter 'NOPE'" in dcu(*lab, "power", "off", "NOPE", code=4)
    dcu(*lab, "power", "off", meter)
    eventually(lambda: meter not in present())
    assert "ETIMEOUT" in dcu("get", meter, "clock", "--timeout", "1", code=5)
    dcu(*lab, "power", "on", meter)
    for fault in ("noise", "unplug", "plug", "reboot"):
        dcu(*lab, "modem", fault)
    assert dcu("get", meter, "name") == f"{meter}\n"
    eventually(lambda: len(present()) == 5)


@pytest.mark.real_time
async def test_the_python_api(demo):
    async with api.connect(port=demo.port) as client:
        meters = await client.meters()
        readings = await asyncio.gather(*(client.read(meter.name, "voltage") for meter in meters))
        assert all(r.unit == "V" and r.scaled == Decimal(r.data.value) / 10 for r in readings)

        await client.set(METER, "0-0:96.13.0", api.Data(api.Type.OCTETS, b"hello"))
        assert (await client.get(METER, "0-0:96.13.0")).value == b"hello"
        assert await client.action(METER, "reconnect") is None
        assert len(await client.profile(METER, "daily-profile")) in (6, 7, 8)

        with pytest.raises(api.AccessRefused) as refused:
            await client.get(METER, "1.8.9")
        with pytest.raises(api.DcsapError) as invalid:
            await client.exchange(0, b"\xc0")
        assert (refused.value.code, invalid.value.status) == (4, api.Status.EINVALID)
    with pytest.raises(api.ConnectionFailed):
        await client.meters()
