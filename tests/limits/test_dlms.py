import asyncio
import contextlib
import struct

import pytest

from dcu.dlms.client import OutOfStep
from dcu.dlms.data import octets
from dcu.dlms.greeting import Greeting
from dcu.dlms.initiate import USUAL_CONFORMANCE, Terms
from dcu.dlms.services import Service
from tests.limits.capped import MIB, huge, pouring, receive
from tests.support.dlms_door import COUNTER, IDLE_TIMEOUT, PUBLIC, SAPS, Mdc, Wire, keys_of
from tests.support.hes import encoded, item
from tests.support.processes import PATIENCE, run

pytestmark = pytest.mark.system

AARQ = Greeting(Terms(USUAL_CONFORMANCE, 1024)).request().encode()
AARE, EXCEPTION = 0x61, 0xD8


def wrapped(raw, device=1):
    return struct.pack(">HHHH", 1, PUBLIC, device, len(raw)) + raw


def reply(connection):
    return receive(connection, int.from_bytes(receive(connection, 8)[6:]))


def test_messages_that_are_too_long(daemon):
    with pouring(connection := daemon.connect(daemon.dlms_port), [wrapped(AARQ), *huge(wrapped(b"\xc0" * 65535))]):
        assert [reply(connection)[0] for _ in range(100)] == [AARE] + [EXCEPTION] * 99


def test_what_is_no_wrapper(daemon):
    with pouring(connection := daemon.connect(daemon.dlms_port), huge()):
        assert not receive(connection, 1)


@pytest.mark.parametrize("request_", [AARQ, encoded(Service.GET, item(SAPS))], ids=["associations", "reads"])
def test_requests_whose_replies_are_not_read(daemon, request_):
    each_device = b"".join(wrapped(request_, device) for device in (1, 1001, 1002, 1003))
    with pouring(connection := daemon.connect(daemon.dlms_port), [wrapped(AARQ), *huge(each_device)]) as sender:
        assert reply(connection)[0] == AARE
        sender.join(3)  # time in which to go wrong
        daemon.assert_serves()


@pytest.mark.real_time
async def test_a_set_in_too_many_blocks(daemon, tmp_path):
    keys = keys_of()
    (tmp_path / "own.csv").write_text(f"role,ek,ak\nmanagement,{keys.encryption.hex()},{keys.authentication.hex()}")
    assert run("keys", "import", "--own", tmp_path / "own.csv", "--config", daemon.config).returncode == 0
    wire = Wire(*await asyncio.open_connection("127.0.0.1", daemon.dlms_port))
    async with asyncio.timeout(PATIENCE):
        client = await Mdc(wire, counter=await (await Mdc(wire, PUBLIC).open()).read(COUNTER)).open()
        with contextlib.suppress(OutOfStep):
            assert await client.set(IDLE_TIMEOUT, octets(bytes(2 * MIB)))
    await wire.close()
    assert MIB < sum(map(len, wire.sent)) < 1.1 * MIB


def test_more_connections_than_there_is_room_for(daemon):
    with contextlib.ExitStack() as stack:
        served = 0
        for _ in range(200):
            connection = stack.enter_context(daemon.connect(daemon.dlms_port))
            with contextlib.suppress(ConnectionError):
                connection.sendall(wrapped(AARQ))
            served += bool(reply(connection))
    assert 0 < served <= 16
