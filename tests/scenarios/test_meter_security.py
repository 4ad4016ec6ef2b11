"""DCSAP61 to 69."""

import asyncio

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.acse import Mechanism
from dcu.dlms.ciphering import Protection, Under, check_proof
from dcu.dlms.data import enum, octets, u8
from dcu.dlms.errors import Refusal
from dcu.lab.meter import IDLE_TIMEOUT
from tests.support.hes import CLIENT, CLOCK
from tests.support.proxy import FIRMWARE
from tests.support.security import EHANDSHAKE, FATAL, MANAGEMENT, REJECTED, ciphered, setup_of

ASSOCIATIONS = {"management": (3, 1, CLOCK), "firmware": (4, 3, FIRMWARE)}
"""The number in its objects' names, its client, and what the scenarios read through it."""
FC_RX = 4711


@pytest.fixture
async def disconnected(site):
    """A session, and a meter that is on the list but switched off, with its device id."""
    [meter] = site.build(1)
    hes = await site.start()
    await site.switch_off(meter)
    site.sniffed.clear()
    return hes, meter, await hes.id_of(meter)


def requests_to_open(site, meter):
    return [apdu.decode(payload) for payload in site.sent_to(meter) if payload[0] == 0x60]


def assert_counter_was_read_publicly(site, number):
    wanted = bytes([0, 1, 0, 1, 43, 1, number, 255, 2])
    assert {p.datagram.source_port for p in site.sniffed if p.datagram and wanted in p.datagram.payload} == {16}


async def write_keys(hes, device_id, number, keys, *, authentication=True):
    """GMAC is keyed with the encryption key, so that is written also where a scenario names only the other."""
    for attribute, key in [(5, keys.encryption), (7, keys.authentication)][: 1 + authentication]:
        assert (await hes.set(device_id, f"40199/0-100:65.0.{number}*255/{attribute}", octets(key))).codes == [0]


async def test_dcsap61_the_lls_password(site, disconnected):
    hes, meter, device_id = disconnected
    assert (await hes.set(device_id, f"{MANAGEMENT}/4", octets("12345678"))).codes == [0]
    await site.lab.set_power(meter, True)

    assert (await hes.get(device_id, CLOCK)).size == EHANDSHAKE
    assert [request.secret for request in requests_to_open(site, meter) if request.secret] == [b"12345678"]
    assert await hes.read(device_id, f"{MANAGEMENT}/8") == FATAL | REJECTED

    assert (await hes.set(device_id, f"{MANAGEMENT}/4", octets(b""))).codes == [0]
    assert await hes.read(device_id, f"{MANAGEMENT}/8") == 0
    assert len(await hes.read(device_id, CLOCK)) == 12
    assert requests_to_open(site, meter)[-1].secret == b"30000001"


@pytest.mark.parametrize("role", ASSOCIATIONS, ids=["dcsap62", "dcsap63"])
async def test_hls_authentication(site, disconnected, role):
    (hes, meter, device_id), (number, client, target) = disconnected, ASSOCIATIONS[role]
    setup, counter = setup_of(meter, role), f"1/0-100:66.0.{number}*255/2"
    setup.received[Under.GLOBAL] = FC_RX
    await write_keys(hes, device_id, number, setup.keys)
    assert (await hes.set(device_id, f"40199/0-100:65.0.{number}*255/3", u8(5))).codes == [0]
    assert await hes.read(device_id, counter) == 0
    await site.lab.set_power(meter, True)
    assert (await hes.set(0, CLIENT, u8(client))).codes == [0]

    assert await hes.read(device_id, target)

    assert_counter_was_read_publicly(site, number)
    request = requests_to_open(site, meter)[-1]
    assert (request.mechanism, request.system_title[:3], len(request.system_title)) == (Mechanism.HLS_GMAC, b"DCU", 8)
    response = [apdu.decode(payload) for payload in site.sent_by(meter) if payload[0] == 0x61][-1]
    assert response.diagnostic == 14
    [call] = [apdu.decode(payload) for payload in site.sent_to(meter) if payload[0] == 0xC3]
    [answer] = [apdu.decode(payload) for payload in site.sent_by(meter) if payload[0] == 0xC7]
    keys = setup.keys.encryption, setup.keys.authentication
    assert (call.items[0].class_id, call.items[0].index) == (15, 1)
    assert (
        check_proof(axdr.decode(call.items[0].data).value, response.challenge, *keys, request.system_title) == FC_RX + 1
    )
    assert check_proof(axdr.decode(answer.results[0].data).value, request.secret, *keys, setup.title) == setup.sent
    assert await hes.read(device_id, counter) == FC_RX + 1
    assert await hes.read(device_id, f"1/0-1:43.1.{number}*255/2") == FC_RX + 1
    assert await hes.read(device_id, f"1/0-100:66.0.{7 - number}*255/2") == 0


@pytest.mark.parametrize(
    ("role", "policy", "activation"),
    [
        pytest.param("management", 3, 3, id="dcsap64"),
        pytest.param("firmware", 3, 12, id="dcsap65"),
        pytest.param("management", 2, 8, id="dcsap66"),
        pytest.param("firmware", 2, 2, id="dcsap67"),
        pytest.param("management", 1, 1, id="dcsap68"),
        pytest.param("firmware", 1, 4, id="dcsap69"),
    ],
)
async def test_encryption_and_signing(site, disconnected, role, policy, activation):
    (hes, meter, device_id), (number, client, target) = disconnected, ASSOCIATIONS[role]
    setup, association = setup_of(meter, role), f"40199/0-100:65.0.{number}*255"
    setup.received[Under.GLOBAL] = FC_RX
    await write_keys(hes, device_id, number, setup.keys, authentication=policy != 2)
    assert await hes.read(device_id, f"1/0-100:66.0.{number}*255/2") == 0
    await site.lab.set_power(meter, True)
    assert (await hes.set(0, CLIENT, u8(client))).codes == [0]
    assert (await hes.action(device_id, f"64/0-0:43.0.{number}*255/1", enum(activation))).codes == [0]

    site.sniffed.clear()
    assert (await hes.get(device_id, target)).size == EHANDSHAKE
    assert not list(ciphered(site.sent_to(meter)))
    heard = [p.datagram.payload for p in site.sniffed if p.uplink and p.datagram and p.datagram[1] == client]
    assert any(isinstance(apdu.decode(payload), Refusal) for payload in heard)
    assert await hes.read(device_id, f"{association}/8") & FATAL

    assert (await hes.set(device_id, f"{association}/2", enum(policy))).codes == [0]
    assert await hes.read(device_id, f"{association}/8") == 0
    await asyncio.sleep(IDLE_TIMEOUT)
    site.sniffed.clear()
    value = await hes.read(device_id, target)

    assert_counter_was_read_publicly(site, number)
    private = [p for p in site.sniffed if p.datagram and 16 not in p.datagram[:2]]
    sent, replies = ([p.datagram.payload for p in private if p.uplink == uplink] for uplink in (False, True))
    assert [(m.protection, m.counter) for m in ciphered(sent)] == [(policy, FC_RX + n + 1) for n in range(len(sent))]
    assert [message.protection for message in ciphered(replies)] == [policy]
    assert (value in replies[-1]) == (policy == Protection.AUTHENTICATED)
    assert await hes.read(device_id, f"1/0-100:66.0.{number}*255/2") == FC_RX + len(sent)
    assert await hes.read(device_id, f"1/0-100:66.128.{number}*255/2") == setup.sent
    assert await hes.read(device_id, f"1/0-1:43.1.{number}*255/2") == FC_RX + len(sent) + 1
    assert await hes.read(device_id, f"1/0-100:66.0.{7 - number}*255/2") == 0
