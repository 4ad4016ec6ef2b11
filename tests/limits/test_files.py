"""What commands read, and what the daemon fetches."""

import contextlib
import json
import socket
import tarfile
import threading
import zlib
from pathlib import Path

import pytest

from dcu.dlms import apdu
from dcu.dlms.data import octets
from dcu.dlms.services import Service
from dcu.files import read_at_most
from tests.limits.capped import HUGE, MIB, command, huge, pouring, receive
from tests.support.hes import encoded, item
from tests.support.processes import PATIENCE, eventually, run

pytestmark = pytest.mark.system

ENDLESS = Path("/dev/zero")
TOO_LARGE = "larger than"


@pytest.fixture
def large(tmp_path):
    """It takes no room on the disk."""
    with (path := tmp_path / "large").open("wb") as file:
        file.truncate(4 * HUGE)
    return path


@contextlib.contextmanager
def serving_without_end(start, piece=b"x"):
    def serve():
        connection, _ = listener.accept()
        connection.settimeout(PATIENCE)
        connection.recv(4096)
        with pouring(connection, [start, *huge(piece)]) as sender:
            sender.join()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        thread = threading.Thread(target=serve)
        thread.start()
        yield listener.getsockname()[1]
        thread.join()


@pytest.mark.parametrize(
    "line",
    [
        "check-config {file}",
        "keys import {file} --config {config}",
        "user add somebody --role reader --password-file {file} --config {config}",
        "backup {folder}/backup --passphrase-file {file} --config {config}",
        "firmware start {file} --all --config {config}",
        "modem upgrade start {file} --all --version 2 --any-model --config {config}",
        "meters --port 1 --ca {file} --cert {file}",
    ],
    ids=lambda line: line.partition(" {")[0],
)
def test_a_file_without_end(shared_daemon, tmp_path, line):
    assert TOO_LARGE in command(*line.format(file=ENDLESS, config=shared_daemon.config, folder=tmp_path).split())


def test_a_family_file(tmp_path, large):
    large.rename(tmp_path / "large.toml")
    (tmp_path / "dcu.conf").write_text('state_dir = "state"\nmeters.families_dir = "."')
    assert TOO_LARGE in command("check-config", tmp_path / "dcu.conf")


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 500_000, "a = " + "9" * 500_000, "a" + ".a" * 400_000 + " = 1"],
    ids=["list", "number", "key"],
)
def test_a_configuration_that_stands_for_much(tmp_path, text):
    (tmp_path / "dcu.toml").write_text(text)
    assert "nested too deep" in command("check-config", tmp_path / "dcu.toml")


@pytest.mark.parametrize(
    "content, words",
    [
        (lambda: "meter,password\n" + "".join(f"M{n},p\n" for n in range(800_000)), "more than 20000 rows"),
        (lambda: "ab," * (8 * MIB // 3), "row 1"),
        (lambda: "meter,password\nM,p" + ",ab" * (8 * MIB // 3 - 10), "row 2"),
        (lambda: "meter,password\nM,p" + ',"a\n"' * (8 * MIB // 5 - 10), "row 2"),
    ],
    ids=["rows", "titles", "cells", "cells on many lines"],
)
def test_a_key_list_of_the_greatest_size(daemon, tmp_path, content, words):
    (tmp_path / "keys.csv").write_text(content())
    assert words in command("keys", "import", tmp_path / "keys.csv", "--config", daemon.config)


def test_a_key_list_with_the_most_rows_fits(daemon, tmp_path):
    rows = "".join(f"M{number},{number:032x},{number:032x},{number:032x}\n" for number in range(1, 20_001))
    (tmp_path / "keys.csv").write_text(f"meter,encryption key,authentication key,master key\n{rows}")
    assert "stored: 20000" in run("keys", "import", tmp_path / "keys.csv", "--config", daemon.config).stdout


def test_a_generous_limit_costs_no_memory(tmp_path):
    (tmp_path / "small").write_text("small")
    assert read_at_most(tmp_path / "small", 2**60) == b"small"


@pytest.mark.parametrize("cost", [(30, 8, 1), (18, 8, 1), (15, 8, 255)])
def test_a_backup_that_asks_for_a_costly_key(daemon, tmp_path, large, cost):
    with large.open("r+b") as file:
        file.write(b"DCUBACKUP\n\1" + bytes(cost))
    (phrase := tmp_path / "phrase").write_text("correct horse battery")
    assert "damaged" in command("restore", "--check", large, "--passphrase-file", phrase, "--config", daemon.config)


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_bundle_that_unpacks_to_much(tmp_path, kind):
    member = tarfile.TarInfo("manifest.json")
    member.type, member.size = kind, HUGE
    packer = zlib.compressobj(wbits=16 + zlib.MAX_WBITS)
    start, zeros = (packer.compress(part) + packer.flush(zlib.Z_FULL_FLUSH) for part in (member.tobuf(), bytes(MIB)))
    (tmp_path / "bundle.tgz").write_bytes(start + zeros * (HUGE // MIB))
    assert run("bundle", "keygen", tmp_path / "own.key").returncode == 0
    assert "not an update bundle" in command("bundle", "verify", tmp_path / "bundle.tgz", "--key", tmp_path / "own.pub")


@pytest.mark.parametrize("target", ["the concentrator", "a meter"])
@pytest.mark.parametrize(
    "start, piece, cause",
    [(b"HTTP/1.1 200 OK\r\n\r\n", b"x", TOO_LARGE), (b"HTTP/1.1 200 OK\r\n", b"A: b\r\n", "no HTTP answer")],
    ids=["body", "head"],
)
def test_a_download_without_end(daemon, target, start, piece, cause):
    device_id = 0 if target == "the concentrator" else daemon.meters["SAG2030000001"]
    with serving_without_end(start, piece) as port:
        order = item("40101/0-100:0.0.1/1", octets(f"http://127.0.0.1:{port}/image"))
        assert apdu.decode(daemon.ask(device_id, encoded(Service.ACTION, order))).results[0].code == 0

    def ending():
        events = run("events", "--json", "--port", daemon.dcsap_port).stdout
        return next((line for line in events.splitlines() if f":{port}/" in line and cause in line), None)

    eventually(ending)


def test_a_server_that_answers_the_client_without_end():
    with serving_without_end(bytes(11) + b"\1\x7f\xff\xff\xff") as port:
        assert "does not speak DCSAP" in command("meters", "--port", port)


@pytest.mark.parametrize(
    "pieces",
    [huge(), [b"[" * 100_000, b"\n"], [b"[", *[b"[]," * 100_000] * 100, b"[]]\n"]],
    ids=["without end", "nested", "of many values"],
)
def test_an_order_on_the_control_socket(daemon, monkeypatch, pieces):
    monkeypatch.chdir(daemon.folder / "state")  # a socket's path may have 107 bytes
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(PATIENCE)
    connection.connect("dcu.sock")
    with pouring(connection, pieces):
        assert "too large" in json.loads(receive(connection, 1000))["declined"]
