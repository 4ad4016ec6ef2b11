"""Clients that we did not write use `dcu demo --dlms-port`, by what it prints."""

import os
import re
import signal
import socket
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from dlms_cosem import cosem, enumerations, utils
from dlms_cosem.client import DlmsClient
from dlms_cosem.io import BlockingTcpIO, TcpTransport
from dlms_cosem.security import HighLevelSecurityGmacAuthentication
from gurux_dlms import GXByteBuffer, GXReplyData
from gurux_dlms.enums import Authentication, InterfaceType, ObjectType, Security
from gurux_dlms.objects import GXDLMSData, GXDLMSSapAssignment, GXDLMSSecuritySetup
from gurux_dlms.objects.enums import GlobalKeyType
from gurux_dlms.secure import GXDLMSSecureClient

from dcu.dlms import apdu
from dcu.dlms.ciphering import Ciphered
from dcu.dlms.errors import ServiceError
from tests.support.processes import BIN, PATIENCE, eventually, listens, started

ZONE = ZoneInfo("Europe/Warsaw")


class Demo:
    def __init__(self, process, folder):
        eventually(lambda: "Ctrl-C" in process.output or process.poll() is not None)
        self.folder = folder
        self.port = int(re.search(r"DLMS on 127.0.0.1:(\d+)", process.output)[1])
        management = process.output.split("client 1")[1].split("client 2")[0]
        self.keys = {kind: bytes.fromhex(key) for kind, key in re.findall(r"(\w+) key +(\w{32})", management)}
        eventually(lambda: len(self.devices()) == 3)

    def devices(self):
        with Gurux(self, 16) as public:
            return dict(public.read(GXDLMSSapAssignment("0.0.41.0.0.255")).sapAssignmentList)

    def counter(self):
        with Gurux(self, 16) as public:
            return public.read(GXDLMSData("0.0.43.1.0.255")).value


class Gurux:
    def __init__(self, demo, client=1, device=1, counter=None):
        mechanism = Authentication.NONE if client == 16 else Authentication.HIGH_GMAC
        self.client = GXDLMSSecureClient(True, client, device, mechanism, None, InterfaceType.WRAPPER)
        self.client.maxReceivePDUSize = 256
        if client != 16:
            ciphering = self.client.ciphering
            ciphering.security, ciphering.systemTitle = Security.AUTHENTICATION_ENCRYPTION, bytearray(b"GRX00001")
            ciphering.blockCipherKey = bytearray(demo.keys["encryption"])
            ciphering.authenticationKey = bytearray(demo.keys["authentication"])
            ciphering.invocationCounter = demo.counter() + 1 if counter is None else counter
        self.socket = socket.create_connection(("127.0.0.1", demo.port), PATIENCE)
        self.sent, self.received = [], []

    def __enter__(self):
        self.client.parseAareResponse(self.exchange(self.client.aarqRequest()).data)
        if self.client.isAuthenticationRequired:
            reply = self.exchange(self.client.getApplicationAssociationRequest())
            self.client.parseApplicationAssociationResponse(reply.data)
        return self

    def __exit__(self, failure, *_):
        with self.socket:
            if not failure:
                self.exchange(self.client.releaseRequest())

    def round_trip(self, frame):
        self.sent.append(bytes(frame))
        self.socket.sendall(self.sent[-1])
        header = self.socket.recv(8, socket.MSG_WAITALL)
        self.received.append(self.socket.recv(int.from_bytes(header[6:]), socket.MSG_WAITALL))
        return header + self.received[-1]

    def exchange(self, frames):
        reply = GXReplyData()
        for frame in frames:
            assert self.client.getData(GXByteBuffer(self.round_trip(frame)), reply)
            while reply.isMoreData():
                assert self.client.getData(GXByteBuffer(self.round_trip(self.client.receiverReady(reply))), reply)
        assert not reply.error, reply.getErrorMessage()
        return reply

    def read(self, target, index=2):
        self.client.updateValue(target, index, self.exchange(self.client.read(target, index)).value)
        return target

    def objects(self):
        return self.client.parseObjects(self.exchange([self.client.getObjectsRequest()]).data)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    options = "--meters 1 --days 2 --instant --dcsap-port 0 --web-port 0 --dlms-port 0"
    with started(BIN / "dcu", "demo", "--state", folder, *options.split()) as process:
        yield Demo(process, folder)


def households(demo):
    [address] = [address for address, name in demo.devices().items() if name.endswith("0001")]
    return address


def test_gurux_lists_and_reads_the_concentrators_objects(demo):
    with Gurux(demo) as gurux:
        objects = gurux.objects()
        for target in objects:
            for index in range(target.getAttributeCount(), 1, -1):  # a profile's columns before its rows
                if (target.objectType, index) not in [(ObjectType.ASSOCIATION_LOGICAL_NAME, n) for n in (2, 7)]:
                    gurux.read(target, index)
        log, now = objects.findByLN(ObjectType.PROFILE_GENERIC, "0.0.99.98.0.255"), datetime.now(UTC)
        assert 2 in [code for _, code in log.buffer]
        by_range = gurux.exchange(gurux.client.readRowsByRange(log, now - timedelta(hours=1), now)).value

    clock = objects.findByLN(ObjectType.CLOCK, "0.0.1.0.0.255")
    assert abs(clock.time.value - datetime.now(UTC)) < timedelta(seconds=PATIENCE)
    assert (clock.timeZone, clock.deviation, clock.enabled) == (-60, 60, True)
    assert 2 in [code for _, code in by_range]
    assert objects.findByLN(ObjectType.TCP_UDP_SETUP, "0.0.25.0.0.255").inactivityTimeout == 180


def test_gurux_reads_a_cached_profile_by_range_and_switches_a_relay(demo):
    start = (datetime.now(UTC) - timedelta(hours=30)).replace(minute=0, second=0, microsecond=0)
    with Gurux(demo, device=households(demo)) as gurux:
        objects = gurux.objects()
        profile = gurux.read(objects.findByLN(ObjectType.PROFILE_GENERIC, "1.0.99.1.0.255"), 3)
        bounds = (moment.astimezone(ZONE) for moment in (start, start + timedelta(hours=24)))
        gurux.client.updateValue(profile, 2, gurux.exchange(gurux.client.readRowsByRange(profile, *bounds)).value)
        assert [row[0].value for row in profile.buffer] == [start + n * timedelta(hours=1) for n in range(25)]

        relay = objects.findByLN(ObjectType.DISCONNECT_CONTROL, "0.0.96.3.10.255")
        assert gurux.read(relay).outputState
        gurux.exchange(relay.remoteDisconnect(gurux.client))
        assert not gurux.read(relay).outputState


def test_gurux_changes_a_key_and_uses_a_dedicated_one(demo):
    new = bytes(range(16))
    with Gurux(demo) as gurux:
        keys = [(GlobalKeyType.UNICAST_ENCRYPTION, bytearray(new))]
        setup = GXDLMSSecuritySetup("0.0.43.0.0.255")
        gurux.exchange(setup.globalKeyTransfer(gurux.client, bytearray(demo.keys["master"]), keys))
    assert demo.counter() == 0
    demo.keys["encryption"] = new

    gurux = Gurux(demo)
    gurux.client.ciphering.dedicatedKey, gurux.client.useProtectedRelease = bytearray(range(16, 32)), True
    with gurux:
        assert bytes(gurux.read(GXDLMSData("0.0.42.0.0.255")).value).decode() == demo.devices()[1]


def test_dlms_cosem_reads_a_register(demo):
    address = households(demo)
    client = DlmsClient(
        TcpTransport(1, address, BlockingTcpIO("127.0.0.1", demo.port, PATIENCE)),
        HighLevelSecurityGmacAuthentication(),
        demo.keys["encryption"],
        demo.keys["authentication"],
        client_system_title=b"UTI00001",
        client_initial_invocation_counter=demo.counter() + 1,
    )
    with client.session():
        register = cosem.CosemAttribute(enumerations.CosemInterface.REGISTER, cosem.Obis(1, 0, 1, 8, 0), 2)
        energy = utils.parse_as_dlms_data(client.get(register))
    with Gurux(demo, device=address) as gurux:
        later = gurux.read(gurux.objects().findByLN(ObjectType.REGISTER, "1.0.1.8.0.255")).value
    assert 0 <= later - energy < 1000 < energy


def test_counters_hold_when_the_daemon_is_killed(demo):
    first = Gurux(demo).__enter__()
    timeout = first.objects().findByLN(ObjectType.TCP_UDP_SETUP, "0.0.25.0.0.255")
    for timeout.inactivityTimeout in (100, 180):
        first.exchange(first.client.write(timeout, 6))
    command, commanded_at = first.sent[-2], Ciphered.decode(first.sent[-1][8:]).counter
    for _ in range(5):
        first.read(timeout, 6)
    theirs, ours = Ciphered.decode(first.sent[-1][8:]).counter, Ciphered.decode(first.received[-1]).counter

    pid = (demo.folder / "dcu.pid").read_text()
    os.kill(int(pid), signal.SIGKILL)
    eventually(lambda: (demo.folder / "dcu.pid").read_text() != pid and listens(demo.port))
    first.socket.close()

    assert demo.counter() >= theirs
    stale = Gurux(demo, counter=commanded_at)
    with stale.socket:
        stale.round_trip(*stale.client.aarqRequest())
    assert apdu.decode(stale.received[-1]).reason == ServiceError.INVOCATION_COUNTER_ERROR
    with Gurux(demo, counter=theirs + 1) as second:
        assert Ciphered.decode(second.received[-1]).counter > ours
        assert apdu.decode(second.round_trip(command)[8:]).reason == ServiceError.INVOCATION_COUNTER_ERROR
        assert second.read(timeout, 6).inactivityTimeout == 180
