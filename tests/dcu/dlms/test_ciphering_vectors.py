"""Other people's ciphered bytes."""

from unittest import mock

import pytest

from dcu.dlms import apdu, axdr, ciphering
from dcu.dlms.acse import Mechanism
from dcu.dlms.ciphering import Ciphered, Protection, Sender, Under
from dcu.dlms.client import Transfer
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.greeting import Greeting
from dcu.dlms.initiate import USUAL_CONFORMANCE, Terms
from dcu.dlms.security import Context, Flaw, Insecure, Keys
from dcu.dlms.server import Association
from tests.support.vectors import vectors

SPODES_KEYS = Keys(b"1234567890123456", b"0123456789123456")


def with_keys(section, encryption="encryption_key", authentication="authentication_key"):
    def pick(file):
        keys = Keys(bytes.fromhex(file[encryption]), bytes.fromhex(file[authentication]))
        return [entry | {"keys": keys} for entry in file[section] if entry.get("mode") != "lls"]

    return pick


def sender_of(vector):
    return Sender(bytes.fromhex(vector["system_title"]), int(vector["invocation_counter"], 16))


recordings = vectors(
    "peer-recordings.json", with_keys("recordings", "ek", "ak"), lambda entry: f"{entry['server']}, {entry['mode']}"
)


@vectors("dlms.json", with_keys("ciphering"))
def test_ciphering(vector):
    plain, sealed, sender = bytes.fromhex(vector["plain"]), bytes.fromhex(vector["apdu"]), sender_of(vector)
    protection, keys = Protection(int(vector["security_control"][0])), vector["keys"]
    assert ciphering.seal(plain, protection, keys.encryption, keys.authentication, sender) == sealed
    context = Context(keys, protection, bytes(8), int, sender.title)
    assert context.open(sealed)[:2] == (plain, sender.counter)

    for position in range(len(sealed)) if Protection.AUTHENTICATED in protection else ():
        for bit in range(8):
            with pytest.raises(Insecure):
                context.open(sealed[:position] + bytes([sealed[position] ^ 1 << bit]) + sealed[position + 1 :])
    if protection is not Protection.BOTH:
        with pytest.raises(Insecure, match=Flaw.UNPROTECTED):
            Context(keys, Protection.BOTH, bytes(8), int, sender.title).open(sealed)


@vectors("dlms.json", with_keys("hls_gmac"))
def test_hls_gmac(vector):
    challenge, proof, sender = bytes.fromhex(vector["challenge"]), bytes.fromhex(vector["response"]), sender_of(vector)
    keys = vector["keys"].encryption, vector["keys"].authentication
    assert ciphering.prove(challenge, *keys, sender) == proof
    assert ciphering.check_proof(proof, challenge, *keys, sender.title) == sender.counter
    assert ciphering.check_proof(proof, challenge[::-1], *keys, sender.title) is None


@vectors("dlms.json", lambda file: file["key_wrap"], lambda entry: entry["key"])
def test_key_wrap(vector):
    master, key, wrapped = (bytes.fromhex(vector[name]) for name in ("kek", "key", "wrapped"))
    assert (ciphering.wrap_key(master, key), ciphering.unwrap_key(master, wrapped)) == (wrapped, key)
    assert ciphering.unwrap_key(key, wrapped) is None


@pytest.mark.parametrize(
    ("key", "value"), [(range(16), "c6a13b"), (range(15, -1, -1), "e53113"), (range(16, 32), "eda330")]
)
def test_the_key_check_values_that_idis_prints(key, value):
    assert ciphering.check_value(bytes(key)).hex() == value


def spodes_pushes(file):
    entries = {entry["name"]: entry for entry in file["valid"]}
    for layer in ("hdlc", "wrapper"):
        yield entries[f"push_{layer}_ciphered"] | {"plain": entries[f"push_{layer}_plaintext_listing"]["hex"]}


@vectors("spodes.json", spodes_pushes)
def test_spodes_pushes(vector):
    sealed = bytes.fromhex(vector["apdu_hex"])
    opened = Context(SPODES_KEYS, Protection.BOTH, bytes(8), int).open(sealed)
    assert opened.plain == bytes.fromhex(vector["plain"])
    sender = Sender(Ciphered.decode(sealed).title, opened.counter)
    assert (
        ciphering.seal(opened.plain, Protection.BOTH, SPODES_KEYS.encryption, SPODES_KEYS.authentication, sender)
        == sealed
    )


@recordings
def test_our_client_says_what_the_recorded_one_said(vector):
    """Given the same challenge and the same counters. The recorded client uses one of them twice."""
    script, keys = [bytes.fromhex(line[1:]) for line in reversed(vector["apdus"])], vector["keys"]
    recorded = apdu.decode(script[-1])
    counters = [Ciphered.decode(recorded.user_information).counter]
    initiate = Ciphered.decode(recorded.user_information).open(keys.encryption, keys.authentication, b"DCU00001")
    offer = Terms(apdu.decode(initiate).conformance, apdu.decode(initiate).max_pdu)
    context = Context(keys, Protection.BOTH, b"DCU00001", counters.pop)
    with mock.patch("secrets.token_bytes", return_value=recorded.secret):
        greeting = Greeting(offer, Mechanism.HLS_GMAC, context=context)
    assert greeting.request().encode() == script.pop()
    terms = greeting.accept(apdu.decode(script.pop()))

    def perform(request):
        transfer = Transfer(request, terms)
        while transfer.response is None:
            counters.append(Ciphered.decode(script[-1]).counter)
            context.general = script[-1][0] == 0xDB
            assert context.seal(apdu.encode(transfer.outgoing)) == script.pop()
            assert transfer.accept_encoded(context.open(script.pop()).plain)
        return transfer.response

    def next_request():
        return apdu.decode(Ciphered.decode(script[-1]).open(keys.encryption, keys.authentication, b"DCU00001"))

    counters.append(int.from_bytes(axdr.decode(next_request().items[0].data).value[1:5]))
    assert greeting.proof().items == next_request().items
    greeting.check(perform(next_request()))
    name, object_list = (axdr.decode(perform(next_request()).results[0].data).value for _ in range(2))
    assert (name.decode(), len(object_list), script) == (
        vector["logical_device_name"],
        vector["object_list_length"],
        [],
    )


@recordings
def test_our_server_accepts_the_recorded_client_once(vector):
    request, response, proof, _, get = (bytes.fromhex(line[1:]) for line in vector["apdus"][:5])
    setup, failures = SecuritySetup(b"OURMETER", vector["keys"], Protection.BOTH), []
    policy = Policy(Terms(USUAL_CONFORMANCE, 512), setup=setup)
    server = Association(policy, failures.append)
    with mock.patch("secrets.token_bytes", return_value=apdu.decode(response).challenge):
        server.receive(request)
    server.receive(proof)

    assert str(server.receive(get).items[0].obis) == "0-0:42.0.0.255"
    assert (failures, setup.received[Under.GLOBAL]) == ([], Ciphered.decode(get).counter)
    assert server.receive(get)[0][0] == 0xD8
    assert failures == [Flaw.REPLAY]
