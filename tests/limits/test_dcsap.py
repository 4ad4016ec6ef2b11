import contextlib
import itertools

import pytest

from dcu.dlms import apdu
from dcu.dlms.data import array, boolean, i8, octets, structure, u8, u32, u64
from dcu.dlms.services import Code, Service
from tests.limits.capped import HEADER, HUGE, MIB, huge, message, pouring, receive, reply
from tests.support.collection import ROW_LIMIT
from tests.support.hes import DISPLAY, ENERGY, NETWORK, PROFILE, encoded, item
from tests.support.processes import eventually, run
from tests.support.security import EVENTS

pytestmark = pytest.mark.system

EWRONGSIZE, EINVALID, EASKLATER = -2, -4, -11
SET_DISPLAY = encoded(Service.SET, item(DISPLAY, boolean(True)))[:-2]


def codes(answer):
    return [result.code for result in apdu.decode(answer).results]


def all_rows(daemon):
    """A session, and a request that gives it a whole MiB from the cache."""
    device_id, connection = daemon.meters["SAG2030000001"], daemon.connect()
    connection.sendall(message(0, encoded(Service.SET, item(ROW_LIMIT, u32(0)))))
    assert codes(reply(connection)) == [0]

    def is_collected():
        connection.sendall(message(device_id, encoded(Service.GET, item(PROFILE))))
        return isinstance(answer := reply(connection), bytes) and len(answer) > 20_000

    eventually(is_collected)
    return connection, message(device_id, encoded(Service.GET, *[item(PROFILE)] * 1024))


@pytest.mark.parametrize("size", [64 * 1024 + 1, HUGE, 2**31 - 1])
def test_a_request_that_is_too_long(daemon, size):
    with pouring(connection := daemon.connect(), [HEADER.pack(0, 1, size), *huge()]):
        assert reply(connection) == EWRONGSIZE
        assert not receive(connection, 1)


@pytest.mark.parametrize(
    "payload",
    [
        pytest.param(b"\xc0\x03\x41\x82\x04\x01" + encoded(Service.GET, item(ENERGY))[3:] * 1025, id="1,025 items"),
        pytest.param(b"\xc0\x03\x41\x84\x7f\xff\xff\xff", id="a count of items"),
        pytest.param(SET_DISPLAY + b"\x02\x01" * 17 + b"\x00", id="17 levels"),
        pytest.param(SET_DISPLAY + b"\x02\x01" * 30_000 + b"\x00", id="30,000 levels"),
        pytest.param(SET_DISPLAY + b"\x01\x84\x7f\xff\xff\xff\x00", id="a count of elements"),
        pytest.param(SET_DISPLAY + b"\x09\x84\x7f\xff\xff\xff\x00", id="a length"),
        pytest.param(SET_DISPLAY + b"\x13" + b"\x01\xff\xff" * 8 + b"\x00\x01\x00", id="a compact array of nothing"),
        pytest.param(SET_DISPLAY + b"\x13" + b"\x01\xff\xff" * 8 + b"\x11\x01\x00", id="a compact array of much"),
    ],
)
def test_a_short_request_that_stands_for_much(daemon, payload):
    assert daemon.ask(daemon.meters["SAG2030000001"], payload) == EINVALID


def test_values_past_what_they_may_hold(daemon):
    entry = structure(u64(0), u32(0), u32(0), u8(0), i8(0), octets(bytes(1024)), octets(b""))
    rule = structure(u32(1), octets("*"), octets(b""), structure(octets("http://127.0.0.1:1/"), octets(b"")))
    for service, target, value in [
        (Service.ACTION, f"{EVENTS}/1", entry),
        (Service.SET, f"{NETWORK}/5", array(octets(number.to_bytes(6)) for number in range(4097))),
        (Service.SET, "40100/0-100:0.0.4/2", array(octets(f"127.0.0.{n}") for n in range(1, 10))),
        (Service.SET, "40054/0-100:0.131.0/3", array([rule] * 65)),
        (Service.ACTION, "40101/0-100:0.0.1/1", octets("http://127.0.0.1:1/" + "x" * 2048)),
    ]:
        assert codes(daemon.ask(0, encoded(service, item(target, value)))) == [Code.TYPE_UNMATCHED], target


def test_a_reply_that_would_be_too_long(daemon):
    connection, request = all_rows(daemon)
    with connection:
        connection.sendall(request)
        answer = reply(connection)
    assert MIB - 50_000 < len(answer) < MIB + 8192
    assert [code for code, _ in itertools.groupby(codes(answer))] == [0, Code.OTHER_REASON]


def test_every_session_asks_for_much_and_reads_nothing(daemon):
    with contextlib.ExitStack() as stack:
        sessions = [all_rows(daemon) for _ in range(30)]
        for connection, request in sessions:
            stack.enter_context(pouring(connection, huge(request)))
        for connection, _ in sessions:
            assert receive(connection, 1)
        daemon.assert_serves()


def test_more_requests_than_can_wait(daemon):
    name = "LAB2030000002"
    request = message(daemon.meters[name], encoded(Service.SET, item(DISPLAY, octets(bytes(60_000)))))
    assert run("lab", "--state", daemon.folder, "power", "off", name).returncode == 0
    with pouring(connection := daemon.connect(), huge(request)) as sender:
        for _ in range(HUGE // len(request) - 100):
            assert reply(connection) == EASKLATER
        sender.join()


def test_more_connections_than_sessions(daemon):
    with contextlib.ExitStack() as stack:
        served = 0
        for _ in range(500):
            connection = stack.enter_context(daemon.connect())
            with contextlib.suppress(ConnectionError):
                connection.sendall(message(0, b""))
            served += bool(receive(connection, HEADER.size))
    assert 0 < served <= 32
