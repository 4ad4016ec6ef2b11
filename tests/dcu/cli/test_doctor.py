import asyncio
import json
import os
import pty
import socket
import time
from unittest import mock

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dcu import __version__
from dcu.cli.main import main
from dcu.config import settings
from dcu.doctor.examination import examine
from dcu.doctor.findings import Patient
from dcu.host.root import helper_socket
from dcu.host.system import Refused
from dcu.host.update import signing
from tests.support.recovery import configured, dump, files_in, overwrite, populate
from tests.support.security import make_certificates

DAY = 86400


async def findings(config, check, *, days=0, run=None, quick=False):
    """Those of one check, or of all, on a machine whose root is the configuration's folder."""
    clock, system = mock.Mock(now=lambda: time.time() + days * DAY), mock.Mock(root=config.path.parent, run=run)
    found = [each async for each in examine(config, clock, system, quick=quick)]
    return [f"{level}: {text} | {fix}" for name, (level, text, fix) in found if check in (name, None)]


def assert_said(found, *beginnings_and_parts):
    assert len(found) == len(beginnings_and_parts), found
    for line, (level, part) in zip(found, beginnings_and_parts, strict=True):
        assert line.startswith(level), line
        assert part in line


@pytest.fixture
async def config(tmp_path):
    config = configured(tmp_path)
    await populate(config, 3)
    return config


async def test_a_running_daemon_is_asked_for_its_flags(site):
    site.build(0)
    await site.start()
    config = settings.load(site.folder / "dcu.toml")
    assert [line for line in await findings(config, None) if not line.startswith(("ok", "skipped"))] == []

    site.clock.synchronised = False
    (config.state_dir / "damaged-1").mkdir()
    (config.state_dir / "damaged-1/dcu.sqlite").touch()
    assert_said(await findings(config, "daemon"), ("ok", "storage, time_not_valid"), ("problem", "storage flag"))
    assert_said(await findings(config, "time"), ("warning", "dcu host ntp"))
    assert_said(await findings(config, "database"), ("ok", "is sound"), ("problem", "set aside in"))


async def test_it_changes_nothing(config, tmp_path):
    config.device_key.unlink()
    before = files_in(tmp_path)
    assert_said(await findings(config, "device key"), ("problem", "No such file"))
    assert files_in(tmp_path) == before


async def test_a_device_key_that_is_not_the_databases(config):
    config.device_key.write_text("00" * 32)
    assert_said(await findings(config, "device key"), ("problem", "does not open 3 of 3"))


async def test_damage_in_the_profiles_is_found_unless_it_is_to_be_quick(config):
    path = config.state_dir / "dcu.sqlite"
    overwrite(config, 1, b"oops", path.read_bytes().index(dump(config)["chunks"][0][-1][50:90]))
    assert_said(await findings(config, "database"), ("problem", "touch"))
    assert_said(await findings(config, "database", quick=True), ("ok", "not read"))


async def test_modes_and_rights(config):
    config.state_dir.chmod(0o755)
    config.device_key.chmod(0o644)
    config.path.chmod(0o666)
    assert_said(
        await findings(config, "rights"), ("warning", "chmod 700"), ("warning", "holds secrets"), ("problem", "change")
    )
    with mock.patch.object(Patient, "may", lambda _, path, mode: path.name != "dcu.sqlite"):
        assert "cannot use" in (await findings(config, "rights"))[0]


@pytest.mark.parametrize(
    ("megabytes", "said"), [(5, ("problem", "paused")), (99, ("warning", "full")), (9999, ("ok", ""))]
)
async def test_room_on_the_disk(config, megabytes, said):
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=megabytes << 20)):
        assert_said(await findings(config, "disk"), said)


async def test_ports_and_inputs(tmp_path):
    ends = pty.openpty()
    port = os.ttyname(ends[1])
    config = configured(
        tmp_path,
        f'[modem]\nkind = "prime"\nport = "{port}"\n[[wired]]\nurl = "hdlc://{tmp_path}/dcu.toml"\n'
        '[host.inputs.top]\ndevice = "gone"\nline = 3',
    )
    assert_said(await findings(config, "ports"), ("ok", port), ("problem", "is not a device"))
    assert_said(await findings(config, "inputs"), ("problem", "top: "))
    (tmp_path / "sys/class/tty/console").mkdir(parents=True)
    (tmp_path / "sys/class/tty/console/active").write_text(f"tty0 {port.rpartition('/')[2]}\n")
    with mock.patch.object(Patient, "may", return_value=False):
        assert_said((await findings(config, "ports"))[:2], ("problem", "may not use"), ("problem", "console"))
    for end in ends:
        os.close(end)


async def test_a_cover_that_logind_takes_for_a_lid(tmp_path):
    os.mkfifo(tmp_path / "keys")
    config = configured(tmp_path, '[host.inputs.top]\ndevice = "keys"\nswitch = 0')
    (drop_ins := tmp_path / "etc/systemd/logind.conf.d").mkdir(parents=True)
    drop_ins.with_suffix("").write_text("[Login]\nHandleLidSwitch=suspend\n#HandleLidSwitch=ignore\n")
    assert_said(await findings(config, "inputs"), ("ok", "top: "), ("problem", "HandleLidSwitch=ignore"))
    (drop_ins / "cover.conf").write_text("[Login]\nHandleLidSwitch = ignore\n")
    assert_said(await findings(config, "inputs"), ("ok", "top: "))


@pytest.fixture
def secured(tmp_path):
    make_certificates(tmp_path / "tls")
    return configured(tmp_path, "[dcsap.tls]")


async def test_certificates_through_their_life(secured, tmp_path):
    assert_said(await findings(secured, "certificates"), ("ok", "DCU-0001"), ("ok", "ca.pem"))
    end = time.mktime(time.strptime((await findings(secured, "certificates"))[0].split()[-2], "%Y-%m-%d"))
    days_left = (end - time.time()) // DAY
    for days, said in [(-9, "not valid before"), (days_left - 9, "expires on"), (days_left + 9, "has expired")]:
        assert said in (await findings(secured, "certificates", days=days))[0]
    (tmp_path / "tls/dcu.key").write_bytes((tmp_path / "tls/ca.key").read_bytes())
    assert_said(await findings(secured, "certificates"), ("problem", "is not the key"))


@pytest.fixture
def packaged(tmp_path):
    return configured(tmp_path, '[host]\nmode = "helper"\nsocket = "h.sock"\nwan = "eth0"')


async def test_update_keys(packaged, tmp_path):
    assert_said(await findings(packaged, "update keys"), ("warning", "every update is refused"))
    key = Ed25519PrivateKey.generate().public_key()
    (tmp_path / "update-keys").mkdir(mode=0o755)
    for name, content in (("a.pub", signing.public_bytes(key)), ("b.pub", b"ssh-ed25519 AAAA")):
        (tmp_path / "update-keys" / name).write_bytes(content)
        (tmp_path / "update-keys" / name).chmod(0o666 if name == "a.pub" else 0o644)
    found = await findings(packaged, "update keys")
    assert_said(found, ("ok", signing.fingerprint(key)), ("warning", "b.pub"), ("problem", "others than root"))


async def test_the_root_helper_and_what_it_needs(packaged, tmp_path):
    async def call(verb, *_):
        if verb == "network-check":
            raise Refused("systemd-networkd does not manage eth0")
        return {"ping": __version__, "time-status": [False, "", False, 0.0]}[verb]

    assert_said(await findings(packaged, "root helper"), ("problem", "enable --now dcu-gateway-helper.socket"))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "h.sock"))
        listener.listen()
        task = asyncio.create_task(helper_socket.serve(listener, mock.Mock(call=call), lambda _: True))
        found = await findings(packaged, "root helper")
        task.cancel()
        await asyncio.wait([task])
    assert_said(found, ("ok", "answers"), ("warning", "no NTP server"), ("problem", "WAN: systemd-networkd"))


def test_the_command_and_its_exit_codes(tmp_path, capsys):
    assert main(["doctor", "--config", str(tmp_path / "dcu.toml")]) == 2
    assert "PROBLEM  configuration" in capsys.readouterr().out

    assert main(["doctor", "--json", "--config", str(configured(tmp_path).path)]) == 1
    report = json.loads(capsys.readouterr().out)
    problems = [finding for finding in report["findings"] if finding["level"] == "problem"]
    assert [(each["check"], each["text"]) for each in problems] == [("daemon", "the daemon is not running")]
    assert report["problems"] == 1
    assert not (tmp_path / "state").exists()
