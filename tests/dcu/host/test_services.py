import asyncio
import socket
from unittest import mock

import pytest

from dcu.config.toml import ConfigError
from dcu.dlms import apdu
from dcu.dlms.data import boolean
from dcu.host.services import Services
from tests.support import config, host, tls
from tests.support.hes import ENERGY, NAME
from tests.support.host import DEBUG, SERVICES, read, write
from tests.support.security import make_certificates


async def test_a_dcsap_port_closes_after_the_reply_stays_closed_and_opens_again(site, cabinet):
    tls.apart(make_certificates, site.folder / "tls")
    plain, address = await host.start(site, cabinet, dcsap=tls.SECTION), site.daemon.dcsap
    secure = await tls.connect(site)

    assert await write(plain, SERVICES, "dcsap=0") == 0
    await asyncio.wait_for(plain.closed, 30)
    with pytest.raises(ConnectionRefusedError):
        await site.connect()
    assert await write(secure, SERVICES, "dcsap_ssl=0") == 12

    with socket.create_server(address):
        assert await write(secure, SERVICES, "dcsap=1", "web=0") == 2
    assert await write(secure, SERVICES, "dcsap=1", "dcsap_ssl=0") == 0
    await asyncio.wait_for(secure.closed, 30)
    assert await write(await site.connect(), SERVICES, "dcsap=0", "dcsap_ssl=1", "ssh=0") == 0

    await site.stop_dead()
    await site.start_daemon(**host.BARE, dcsap=tls.SECTION, extra=cabinet.configuration)
    assert await read(await tls.connect(site), SERVICES) == ["web=1", "ssh=0", "dcsap=0", "dcsap_ssl=1"]
    assert await read(await host.restart(site, cabinet), SERVICES) == ["web=1", "ssh=0", "dcsap=1", "dcsap_ssl=0"]


async def test_a_bad_list_changes_nothing(site, cabinet):
    hes = await host.start(site, cabinet)
    before = await read(hes, SERVICES)
    for entries in ([], ["web"], ["web=2"], ["ftp=1"], ["web=0", "WEB=1"], ["ssh=0", "dcsap=0"], ["dcsap_ssl=1"]):
        assert await write(hes, SERVICES, *entries) == 12
    assert await read(hes, SERVICES) == before


async def test_the_only_port_that_serves_other_machines_stays_on(tmp_path):
    settings = config.load(tmp_path, 'state_dir = "state"\n[dcsap.tls]\nlisten = "192.0.2.10"').dcsap
    store = mock.Mock(query=lambda *_: [])
    with pytest.raises(ValueError, match="the other DCSAP port serves this machine only"):
        await Services(settings, None, mock.Mock(), store, store).change(["dcsap_ssl=0"], "a test")


async def test_the_packet_log_persists_hides_passwords_and_can_be_turned_off(site, caplog):
    [meter] = site.build(1)
    await (await site.start()).set(0, DEBUG, boolean(True))
    await site.stop_daemon()
    await site.start_daemon()
    hes = await site.settle()
    device_id = await hes.id_of(meter)
    await hes.read(device_id, ENERGY)

    [*_, greeting] = (sent for sent in site.sent_to(meter) if sent[0] == 0x60 and apdu.decode(sent).secret)
    secret = apdu.decode(greeting).secret
    assert greeting.replace(secret, b"*" * len(secret)).hex() in caplog.text and secret.hex() not in caplog.text

    await hes.set(0, DEBUG, boolean(False))
    caplog.clear()
    await hes.read(device_id, ENERGY)
    assert "sent to" not in caplog.text


async def test_the_ids_can_be_configured_and_otherwise_outlast_a_restart(site, cabinet):
    first = await (await host.start(site, cabinet)).read(0, NAME)
    assert await (await host.restart(site, cabinet)).read(0, NAME) == first

    hes = await host.restart(site, cabinet, extra='[host]\ndevice_id = "A 1"\ndevice_id_2 = "B"\ndevice_name = "XYZ7"')
    assert ((await host.application(hes))[3:5], await hes.read(0, NAME)) == ((b"A 1", b"B"), b"XYZ7")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('mode = "helpr"', "host.mode: .*did you mean helper"),
        ('wan = "eth0 eth1"', "host.wan: .*not the name of a network interface"),
        ('wan = "eth0"\nlan = "eth0"', "host.lan: this is the WAN's"),
        ('undo_after = "2d"', "at most 24h"),
        ('ntp_servers = ["a b"]', "host.ntp_servers: 'a b' is not an NTP server"),
        ('device_name = "ABCDEFGHIJKLMNOPQ"', "1 to 16"),
        ("inputs.lid = {}", "host.inputs.lid: unknown"),
        ("inputs.top = {line = 1}", "host.inputs.top.device: missing"),
        ('inputs.top = {device = "x", key = 1, line = 1}', "add one of"),
    ],
)
def test_mistakes_in_the_section_are_named(tmp_path, line, complaint):
    with pytest.raises(ConfigError, match=complaint):
        config.load(tmp_path, f'state_dir = "state"\n[host]\n{line}')
