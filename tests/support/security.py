"""What the tests of security and events share."""

import base64
import contextlib
import io
import ssl
from typing import NamedTuple

from dcu.cli.commands import keys
from dcu.cli.main import main
from dcu.config import settings
from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationRequest, ReleaseRequest
from dcu.dlms.ciphering import TAGS, Ciphered
from dcu.dlms.data import boolean, u64
from tests.support.hes import plain

EVENTS = "40001/0-100:0.0.3*255"
NOTIFICATIONS = "1/0-100:32.0.1*255/2"
MANAGEMENT = "40199/0-100:65.0.3*255"
EHANDSHAKE = -15
FATAL, REJECTED, HLS_FAILED, DECIPHERING, COUNTER = 1, 2, 4, 8, 16
CONNECTION, CONFIGURATION, SECURITY, ALARM, COMMAND, PUSH = 160, 162, 168, 169, 170, 255


class Event(NamedTuple):
    seq: int
    time: int
    device_id: int
    reason: int
    status: int
    data: object
    comment: bytes


async def events(hes, reason=None, after=0):
    found = []
    while part := await hes.read(0, f"{EVENTS}/2", u64(found[-1].seq if found else after)):
        found += map(Event._make, part)
    return [event for event in found if reason in (None, event.reason)]


async def incidents(hes):
    return [event.status for event in await events(hes, SECURITY)]


async def subscriber(site):
    hes = await site.connect()
    assert (await hes.set(0, NOTIFICATIONS, boolean(True))).codes == [0]
    return hes


def notified(hes):
    """The meters' notifications, by device id."""
    return [(reply.device_id, reply.payload) for reply in hes.received if reply.message_id == 0 and reply.device_id]


def notified_events(hes):
    messages = [reply.response for reply in hes.received if (reply.message_id, reply.device_id) == (0, 0)]
    assert all((m.item.class_id, str(m.item.obis), m.item.index) == (40001, "0-100:0.0.3.255", 2) for m in messages)
    return [Event(*plain(axdr.decode(message.item.data))) for message in messages]


def setup_of(meter, role="management"):
    return next(security.setup for security in meter.model.securities.values() if security.role == role)


def ciphered(payloads):
    """The ciphered APDUs among these, and those inside requests to open or release."""
    for payload in payloads:
        is_acse = payload[0] in (AssociationRequest.TAG, ReleaseRequest.TAG)
        inner = apdu.decode(payload).user_information if is_acse else payload
        if inner and inner[0] in TAGS:
            yield Ciphered.decode(inner)


async def order(site, verb, text=None, *more):
    """As `dcu keys` does."""
    content = [] if text is None else [base64.b64encode(text.encode()).decode()]
    return await keys.order(settings.load(site.folder / "dcu.toml"), site.clock, verb, *content, *more)


def tls_command(folder, *arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["tls", *map(str, arguments), "--dir", str(folder)]) == 0


def make_certificates(folder):
    """By the commands that the manual gives."""
    tls_command(folder, "test-ca")
    tls_command(folder, "request", "DCU-0001", "--host", "127.0.0.1")
    tls_command(folder, "sign", folder / "dcu.csr")
    tls_command(folder, "client", "hes")
    tls_command(folder, "client", "viewer", "--read-only")


def client_context(ca, certificate=None):
    """The standard library's defaults, not the product's."""
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if certificate:
        context.load_cert_chain(certificate)
    return context
