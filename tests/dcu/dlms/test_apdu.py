import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.dlms import apdu, errors
from dcu.dlms.acse import AssociationRequest, AssociationResponse, ReleaseRequest, ReleaseResponse
from dcu.dlms.cursor import DecodeError
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import Conformance, InitiateRequest, InitiateResponse
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm, EventNotification
from dcu.dlms.services import Item, Request, Result, Service
from dcu.dlms.wrapper import Unwrapper, Wrapped
from tests.support.strategies import (
    damaged,
    encoded_values,
    exactly,
    obis_codes,
    requests,
    responses_to,
    signed,
    unsigned,
)

byte, some_bytes, time = unsigned(8), st.binary(max_size=140), st.none() | exactly(12)
maybe_bytes, conformance = st.none() | some_bytes, unsigned(24).map(Conformance)
apdus = st.one_of(
    requests(),
    requests().flatmap(responses_to),
    st.builds(AssociationRequest, maybe_bytes, byte, byte, maybe_bytes, maybe_bytes),
    st.builds(AssociationResponse, byte, byte, maybe_bytes, byte, byte, maybe_bytes, maybe_bytes, st.booleans()),
    st.builds(ReleaseRequest, st.none() | byte, maybe_bytes),
    st.builds(ReleaseResponse, st.none() | byte, maybe_bytes),
    st.builds(InitiateRequest, conformance, unsigned(16), byte, maybe_bytes, st.booleans()),
    st.builds(InitiateResponse, conformance, unsigned(16), byte),
    st.builds(errors.ExceptionResponse, byte, byte),
    st.builds(errors.ExceptionResponse, byte, st.just(6), unsigned(32)),
    st.builds(errors.ConfirmedServiceError, byte, byte, byte),
    st.builds(DataNotification, unsigned(32), time, encoded_values),
    st.builds(DataNotificationConfirm, unsigned(32), time),
    st.builds(EventNotification, time, st.builds(Item, unsigned(16), obis_codes, signed(8), st.none(), encoded_values)),
    st.builds(GeneralBlock, st.booleans(), st.booleans(), unsigned(6), unsigned(16), unsigned(16), some_bytes),
)


@given(st.lists(apdus, min_size=3, max_size=3))
def test_round_trip(messages):
    assert [apdu.decode(apdu.encode(message)) for message in messages] == messages


@given(st.lists(damaged(apdus.map(apdu.encode)) | some_bytes, min_size=3, max_size=3))
def test_any_bytes_are_refused_or_mean_something_that_can_be_sent_on(samples):
    for raw in samples:
        message = None
        with contextlib.suppress(DecodeError):
            message = apdu.decode(raw)
        assert message is None or apdu.decode(apdu.encode(message)) == message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("C403C102000002051202D0120CA81118111F0FC0", "neither data nor a code"),
        ("C001C1000100002A0000FF02", "ends 1 bytes early"),
        ("C001C1000100002A0000FF020000", "follow the end"),
        ("C003C100", "1 to 1024 items"),
        ("C003C184FFFFFFFF", "1 to 1024 items"),
        ("C104C101000100002A0000FF0200 02 0000", "1 items come with 2 values"),
        ("C009C1", "unknown kind"),
        ("C81E30", "unknown kind"),
        ("6100", "no proper result"),
    ],
)
def test_malformed_apdus(text, cause):
    with pytest.raises(DecodeError, match=cause):
        apdu.decode(bytes.fromhex(text))


def test_an_action_response_may_end_after_its_result():
    assert apdu.decode(bytes.fromhex("C701C100")).results == (Result(0),)


def test_an_attribute_id_is_signed():
    raw = bytes.fromhex("C001C1 0009 00000A0001FF FF 00")
    assert (apdu.decode(raw).items[0].index, apdu.encode(apdu.decode(raw))) == (-1, raw)


def test_a_notification_may_tag_its_time():
    time = "07E50C0A05103900FF8000FF"
    assert apdu.decode(bytes.fromhex(f"0F00000001 090C{time} 1101")).time == bytes.fromhex(time)


def test_secrets_stay_out_of_the_text_of_an_apdu():
    write = Request(Service.SET, 0, (Item(15, None, 7, data=b"\x09\x06secret"),))
    assert "secret" not in repr(write) + repr(AssociationRequest(b"", secret=b"secret"))


@given(st.lists(st.builds(Wrapped, unsigned(16), unsigned(16), some_bytes), max_size=4), st.integers(1, 30))
def test_the_wrapper_is_read_from_any_pieces(messages, piece):
    stream, unwrapper = b"".join(message.encode() for message in messages), Unwrapper()
    assert [
        m for start in range(0, len(stream), piece) for m in unwrapper.feed(stream[start : start + piece])
    ] == messages


def test_another_protocol_is_not_taken_for_the_wrapper():
    with pytest.raises(DecodeError, match="version"):
        Unwrapper().feed(b"SSH-2.0-OpenSSH")
