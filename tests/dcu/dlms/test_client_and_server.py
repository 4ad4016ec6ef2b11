"""The two roles against each other."""

import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.dlms import apdu, axdr, errors
from dcu.dlms.client import OutOfStep, TooLong, Transfer
from dcu.dlms.cosem import DEVICE_NAME
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import octets
from dcu.dlms.gatekeeper import Policy
from dcu.dlms.general_blocks import BlockExchange
from dcu.dlms.greeting import Cause, Rejected
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.server import Association
from dcu.dlms.services import Block, Request, RequestBlock, ResponseBlock, Result, Service
from dcu.meters.associations.client import Client
from tests.support.strategies import requests, responses_to

long_values = st.integers(0, 700).map(lambda size: axdr.encode(octets(random.Random(size).randbytes(size))))
GET = Request(Service.GET, 0xC1, (DEVICE_NAME,))
LONG = axdr.encode(octets(bytes(300)))
LONG_SET = Request(Service.SET, 0xC1, (replace(DEVICE_NAME, data=LONG),))


def greeting(offer, password=None):
    return Client(1, password, offer.conformance).greeting(offer.max_pdu)


def associate(max_pdu=100, conformance=USUAL_CONFORMANCE, expected=None, given=None):
    offer = Terms(conformance, max_pdu)
    server = Association(Policy(offer, expected))
    hello = greeting(offer, given)
    [response] = server.receive(hello.request().encode())
    return server, hello.accept(apdu.decode(response))


@given(st.data(), requests(long_values), st.integers(64, 600))
def test_any_request_and_response_arrive_whole_in_apdus_that_fit(data, request, max_pdu):
    request = replace(request, items=tuple(replace(item, selection=None) for item in request.items))
    response = data.draw(responses_to(request, long_values))
    server, terms = associate(max_pdu)
    transfer, carried_out = Transfer(request, terms), []
    while transfer.response is None:
        raw, final = apdu.encode(transfer.outgoing), transfer.takes_effect
        outcome = server.receive(raw)
        if isinstance(outcome, Request):
            assert final == (request.service is not Service.GET)
            carried_out.append(outcome)
            outcome = server.respond(response)
        assert max(len(raw), len(outcome[0])) <= max_pdu
        assert transfer.accept(apdu.decode(outcome[0]))
    assert (carried_out, transfer.response) == ([request], response)


@given(
    st.randoms(use_true_random=True), st.integers(1, 2000), st.integers(1, 2000), st.integers(1, 6), st.floats(0, 0.3)
)
def test_general_blocks_recover_from_any_loss(dice, request_size, response_size, window, loss):
    request, response = dice.randbytes(request_size), dice.randbytes(response_size)
    client, server, answered = BlockExchange(64, window), BlockExchange(64, 7 - window), False
    client.send(request)
    for _ in range(5000):
        for block in (block for block in client.burst() if dice.random() >= loss):
            assert len(block.encode()) <= 64
            server.receive(block)
            if server.message and not answered:
                server.send(response)
                answered = True
            for reply in [] if block.streaming else server.burst():
                if dice.random() >= loss:
                    client.receive(reply)
        if client.message is not None:
            break
    assert (server.message, client.message) == (request, response)


@pytest.mark.parametrize(("expected", "given"), [(b"right", b"wrong"), (b"right", None), (None, b"unasked")])
def test_wrong_credentials_are_rejected_as_such(expected, given):
    with pytest.raises(Rejected) as rejected:
        associate(expected=expected, given=given)
    assert rejected.value.cause is Cause.AUTHENTICATION


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("6117A109060760857405080101A203020101A305A10302010D", "authentication failure"),
        ("611BA109060760857405080101A203020101A305A10302010DBE020409", "authentication failure"),
        ("6117A109060760857405080101A203020100A305A103020100", "unreadable"),
        ("6129A109060760857405080101A203020100A305A103020100BE10040E0800065F1F040000501F000C0007", "too small"),
    ],
)
def test_an_unusable_aare_is_never_taken_for_success(text, reason):
    with pytest.raises(Rejected, match=reason):
        greeting(Terms(USUAL_CONFORMANCE, 500)).accept(apdu.decode(bytes.fromhex(text)))


def test_a_server_serves_only_what_was_agreed():
    refused, unsupported = [errors.NOT_ALLOWED_NOW.encode()], [errors.NOT_SUPPORTED.encode()]
    server, terms = associate(conformance=Conformance.GET)
    assert server.receive(greeting(terms).request().encode()) == refused
    assert server.receive(apdu.encode(replace(GET, with_list=True))) == unsupported
    assert server.receive(apdu.encode(LONG_SET)) == [errors.TOO_LONG.encode()]
    assert server.receive(b"\xc0\x01") == [errors.NOT_UNDERSTOOD.encode()]
    assert server.receive(apdu.encode(GET)) == GET
    assert server.respond(GET.answered(Result(data=LONG))) == [errors.TOO_LONG.encode()]
    assert server.receive(bytes.fromhex("6203800100")) == [bytes.fromhex("6303800100")]
    assert server.receive(apdu.encode(GET)) == refused
    with pytest.raises(TooLong):
        Transfer(LONG_SET, terms)


def test_a_repeated_block_is_passed_over_and_a_repeated_request_for_one_ends_the_transfer():
    server, terms = associate()
    transfer = Transfer(GET, terms)
    server.receive(apdu.encode(GET))
    first = apdu.decode(server.respond(GET.answered(Result(data=LONG)))[0])
    assert transfer.accept(first)
    assert not transfer.accept(first)
    server.receive(apdu.encode(transfer.outgoing))
    with pytest.raises(OutOfStep):
        transfer.accept(apdu.decode(server.receive(apdu.encode(transfer.outgoing))[0]))


def test_a_set_with_a_block_missing_is_not_carried_out():
    server, terms = associate()
    transfer = Transfer(LONG_SET, terms)
    server.receive(apdu.encode(transfer.outgoing))
    [answer] = server.receive(apdu.encode(RequestBlock(Service.SET, 0xC1, Block(True, 3, b"\x00"))))
    with pytest.raises(OutOfStep):
        transfer.accept(apdu.decode(answer))


@pytest.mark.parametrize("size", [0, 500])
def test_a_response_without_end_is_cut_off(size):
    transfer = Transfer(GET, Terms(USUAL_CONFORMANCE, 512))
    with pytest.raises(DecodeError, match="more than"):
        for number in range(1, 20_000):
            transfer.accept(ResponseBlock(Service.GET, 0xC1, Block(False, number, bytes(size))))
