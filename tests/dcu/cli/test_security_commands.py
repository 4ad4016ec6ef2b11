"""Real processes: keys, TLS, events, and kills in the middle of ciphered traffic."""

import asyncio
import contextlib
import json
import random
import sys

import pytest

from dcu import api
from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.lab.substation import Plan, Substation
from plc.emulator.line import INSTANT
from tests.support.processes import BIN, PATIENCE, eventually, free_port, run, started
from tests.support.security import ciphered, make_certificates, setup_of

CONFIGURATION = """state_dir = "state"
log_level = "debug"
[dcsap]
listen = "127.0.0.1:{port}"
{more}
"""


@pytest.mark.real_time
@pytest.mark.slow
async def test_no_nonce_repeats_whenever_the_daemon_is_killed_and_no_secret_is_logged(tmp_path):
    lab, sniffed, dice = (
        Substation(tmp_path, Plan(3, int(Clock().now()) - 86400, 0, "mixed", secured=1), INSTANT, Clock()),
        [],
        random.Random(1),
    )
    lab.line.taps.append(sniffed.append)
    config, port, log = tmp_path / "dcu.toml", free_port(), tmp_path / "log"
    config.write_text(CONFIGURATION.format(port=port, more='[modem]\nkind = "prime"\nport = "modem"'))
    (tmp_path / "keys.csv").write_text(lab.key_list)
    assert run("keys", "import", "--config", config, tmp_path / "keys.csv").returncode == 0
    first_keys = {meter: setup_of(meter).keys for meter in lab.households}
    (tmp_path / "new.csv").write_text(f"meter;ek\n{lab.households[1].name};{b'the second key..'.hex()}")

    async def read_for_ever(meter):
        while True:
            with contextlib.suppress(api.DcuError):
                async with api.connect(port=port) as client:
                    while True:
                        await client.get(meter.name, "clock")
            await asyncio.sleep(0.05)

    def sent(meter):
        return [p.datagram.payload for p in sniffed if p.datagram and (p.mac, p.uplink) == (meter.mac, False)]

    await lab.start()
    readers = [asyncio.create_task(read_for_ever(meter)) for meter in lab.households]
    try:
        for kill in range(6):
            with log.open("a") as output:
                serve = sys.executable, "-m", "dcu", "serve", "--config", config
                daemon = await asyncio.create_subprocess_exec(*serve, stdout=output, stderr=output)
            try:
                target = len(sniffed) + dice.choice([10, 40, 150, 400])
                async with asyncio.timeout(PATIENCE):
                    while len(sniffed) < target + 2200 * (kill == 0):  # the first run outlasts a reservation
                        await asyncio.sleep(0.002)
                if kill == 0:
                    result = await asyncio.to_thread(run, "keys", "rotate", "--config", config, tmp_path / "new.csv")
                    assert result.returncode == 0, result.stderr
            finally:
                daemon.kill()
                await daemon.wait()
    finally:
        for reader in readers:
            reader.cancel()
        await lab.stop()

    nonces = []
    for meter in lab.households:
        securities = meter.model.securities.values()
        keys = {first_keys[meter], *(security.setup.keys for security in securities)}
        title = next(raw[raw.index(b"DCU") :][:8] for raw in sent(meter) if b"DCU" in raw)
        for message in ciphered(sent(meter)):
            [(key, plain)] = [(k, p) for k in keys if (p := message.open(k.encryption, k.authentication, title))]
            nonces.append((key.encryption, message.counter))
            if plain.startswith(b"\xc3") and plain[3:5] == b"\x00\x0f":
                nonces.append((key.encryption, int.from_bytes(axdr.decode(plain[13:]).value[1:5])))
        secrets = [
            b"Reader",
            *(s.master_key for s in securities),
            *(k.encryption for k in keys),
            *(k.authentication for k in keys),
        ]
        text = log.read_text().lower()
        assert not [s for s in secrets for form in (s.hex(), s.hex(" "), repr(s)[2:-1].lower()) if form in text]
    assert len(nonces) == len(set(nonces)) > 1000
    assert "traceback" not in text and "debug" in text, text[text.find("traceback") - 300 :][:4000]


@pytest.mark.slow
def test_the_client_commands_over_tls_and_a_restart_by_order(tmp_path):
    make_certificates(folder := tmp_path / "tls")
    config, port = tmp_path / "dcu.toml", free_port()
    config.write_text(CONFIGURATION.format(port=0, more=f'[dcsap.tls]\nlisten = "127.0.0.1:{port}"'))
    assert f"TLS       127.0.0.1:{port}" in run("check-config", config).stdout
    assert (folder / "dcu.key").stat().st_mode & 0o77 == (folder / "hes.pem").stat().st_mode & 0o77 == 0
    hes, viewer = (
        ("--port", port, "--ca", folder / "ca.pem", "--cert", folder / f"{n}.pem") for n in ("hes", "viewer")
    )

    with started(BIN / "dcu", "serve", "--config", config) as daemon:
        daemon.port_when_ready()
        with started(BIN / "dcu", "events", "--follow", "--json", *viewer) as follower:
            eventually(lambda: "connection" in follower.output)
            assert "read-write-denied" in run("action", *viewer, "dcu", "restart").stderr
            assert "not valid for 'other'" in run("meters", *hes, "--server-name", "other").stderr
            assert "both --ca and --cert" in run("meters", *hes[:4]).stderr
            assert run("meters", "--port", port).returncode == 3
            config.write_text("a mistake")

            assert run("action", *hes, "--server-name", "DCU-0001", "dcu", "restart").returncode == 0

            eventually(lambda: follower.output.count('"kind": "start"') == 2)
        assert follower.returncode == 0
        shown = [json.loads(line) for line in follower.output.splitlines() if line.startswith("{")]
        assert [event["seq"] for event in shown] == list(range(1, len(shown) + 1))
        assert [event["comment"] for event in shown if event["kind"] == "restart"] == ["DCSAP hes at 127.0.0.1"]
        assert len(run("events", *hes, "--last", 3).stdout.splitlines()) == 3
        assert "restarting with the settings as they were" in daemon.output
