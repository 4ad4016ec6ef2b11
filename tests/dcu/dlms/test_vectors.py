"""Other people's bytes, as far as they are not ciphered."""

from dcu.dlms import apdu, axdr, selection
from dcu.dlms.acse import AssociationRequest, AssociationResponse, Context, Mechanism
from dcu.dlms.client import Transfer
from dcu.dlms.greeting import Greeting
from dcu.dlms.initiate import Terms
from dcu.dlms.wrapper import Unwrapper
from tests.support.hes import plain
from tests.support.vectors import vectors

CIPHERED = "DB"


def assert_round_trip(text):
    raw = bytes.fromhex(text)
    message = apdu.decode(raw)
    assert apdu.encode(message) == raw
    is_acse = isinstance(message, AssociationRequest | AssociationResponse)
    if is_acse and message.context == Context.LOGICAL_NAME:
        assert apdu.encode(apdu.decode(message.user_information)) == message.user_information
    return message


@vectors("dlms.json", lambda file: file["acse"])
def test_acse(vector):
    message, name = assert_round_trip(vector["apdu"]), vector["name"]
    assert {"AARQ": 0x60, "AARE": 0x61, "RLRQ": 0x62, "RLRE": 0x63}[name[:4]] == type(message).TAG
    if "LLS" in name:
        assert (message.mechanism, message.secret) == (Mechanism.LLS, b"12345678")
    if "HLS" in name:
        challenge = message.secret if name.startswith("AARQ") else message.challenge
        assert (message.mechanism, challenge.decode()) == (Mechanism.HLS_GMAC, name[-8:])


@vectors("dlms.json", lambda file: file["ciphering"])
def test_the_plain_side_of_ciphered_apdus(vector):
    assert_round_trip(vector["plain"])


def spodes_apdus(file):
    for entry in file["valid"]:
        text = entry["hex"] if entry["layer"] == "apdu" else entry.get("apdu_hex") or entry.get("reassembled_apdu_hex")
        if text and not text.startswith(CIPHERED) and "plaintext" not in entry["name"]:
            yield entry | {"apdu": text}


@vectors("spodes.json", spodes_apdus)
def test_spodes(vector):
    def as_listed(value):
        if isinstance(value, list):
            return list(map(as_listed, value))
        return value.hex().upper() if isinstance(value, bytes) else value

    message = assert_round_trip(vector["apdu"])
    if "reassembled_decoded" in vector:
        assert as_listed(plain(axdr.decode(message.results[0].data))) == vector["reassembled_decoded"]
    if vector["name"] == "get_by_entry":
        assert selection.parse(message.items[0].selection) == selection.ByEntry(3, 5, 1, 0)
        assert selection.ByEntry(3, 5, 1, 0).to_selection() == message.items[0].selection


@vectors("spodes.json", lambda file: [entry for entry in file["valid"] if "plaintext" in entry["name"]])
def test_spodes_pushes_with_their_surplus_byte(vector):
    raw = bytes.fromhex(vector["hex"])
    notification = apdu.decode(raw)
    assert apdu.encode(notification) + b"\x00" == raw
    assert len(axdr.decode(notification.body).value) == 7


@vectors("spodes.json", lambda file: [entry for entry in file["valid"] if entry["layer"] == "wrapper"])
def test_wrapper(vector):
    [wrapped] = Unwrapper().feed(bytes.fromhex(vector["hex"]))
    assert wrapped == (1, 48, bytes.fromhex(vector["apdu_hex"]))
    assert wrapped.encode() == bytes.fromhex(vector["hex"])


@vectors(
    "peer-recordings.json",
    lambda file: [recording for recording in file["recordings"] if recording["mode"] == "lls"],
    lambda recording: recording["server"],
)
def test_our_client_says_what_the_recorded_one_said(vector):
    script = [bytes.fromhex(line[1:]) for line in reversed(vector["apdus"])]
    recorded = script.pop()
    initiate = apdu.decode(apdu.decode(recorded).user_information)
    offer = Terms(initiate.conformance, initiate.max_pdu)
    greeting = Greeting(offer, Mechanism.LLS, vector["password"].encode())
    assert greeting.request().encode() == recorded
    terms = greeting.accept(apdu.decode(script.pop()))

    values = []
    while script:
        transfer = Transfer(apdu.decode(script[-1]), terms)
        while transfer.response is None:
            assert apdu.encode(transfer.outgoing) == script.pop()
            assert transfer.accept(apdu.decode(script.pop()))
        values.append(axdr.decode(transfer.response.results[0].data).value)

    name, object_list = values
    assert (name.decode(), len(object_list)) == (vector["logical_device_name"], vector["object_list_length"])
