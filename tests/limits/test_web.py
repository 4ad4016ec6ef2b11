import contextlib
import json

import pytest

from tests.limits.capped import HUGE, huge, pouring, receive

pytestmark = pytest.mark.system

FORM, MULTIPART = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
RULES = "/api/settings/access/rules"
KEYS = "/api/network/keys/import"


def head(daemon, path, kind, length=2 * HUGE, *, as_stranger=False):
    lines = [f"POST {path} HTTP/1.1", "Host: localhost", f"Content-Type: {kind}"]
    lines += [f"Content-Length: {length}" if length else "Transfer-Encoding: chunked"]
    lines += [] if as_stranger else [f"Authorization: Bearer {daemon.token}"]
    return "\r\n".join([*lines, "", ""]).encode()


def part(more=""):
    return f'--b\r\nContent-Disposition: form-data; name="file"{more}\r\n\r\n'.encode()


def status(daemon, *pieces):
    with pouring(connection := daemon.connect(daemon.web_port), pieces):
        return int(receive(connection, 12)[9:] or 0)


@pytest.mark.parametrize("start, piece", [(b"GET /", b"x"), (b"GET / HTTP/1.1\r\nA: ", b"x")])
def test_a_line_without_end(daemon, start, piece):
    assert status(daemon, start, *huge(piece)) == 400


def test_a_head_without_end(daemon):
    assert status(daemon, b"GET / HTTP/1.1\r\n", *huge(b"A: b\r\n")) in (400, 0)


def test_a_log_in_form_without_end(daemon):
    assert status(daemon, head(daemon, "/login", FORM, as_stranger=True), *huge()) == 413


@pytest.mark.parametrize("kind", [FORM, "application/json"])
def test_a_body_without_end(daemon, kind):
    assert status(daemon, head(daemon, RULES, kind), *huge(b"[")) == 413


def test_chunks_without_end(daemon):
    assert status(daemon, head(daemon, RULES, FORM, None), *huge(b"400\r\n" + b"x" * 1024 + b"\r\n")) == 413


@pytest.mark.parametrize(
    "kind, body", [(FORM, b"a=&" * 5001), ("application/json", b'{"a":' + b"[" * 200_000)], ids=["fields", "nesting"]
)
def test_a_body_that_stands_for_much(daemon, kind, body):
    assert status(daemon, head(daemon, RULES, kind, len(body)), body) == 400


@pytest.mark.parametrize(
    "path",
    [KEYS, "/api/firmware/start", "/api/firmware/unit/install", "/api/settings/certificates/authorities/install"],
)
def test_a_file_without_end(daemon, path):
    assert status(daemon, head(daemon, path, MULTIPART), part('; filename="f"'), *huge()) == 413


@pytest.mark.parametrize(
    "start, piece, refusal",
    [
        pytest.param(part(), b"x", 413, id="a field"),
        pytest.param(b"", part('; filename="f"') + b"\r\n", 400, id="parts"),
        pytest.param(b"--b\r\n", b"A: b\r\n", 400, id="a part's head"),
        pytest.param(b"--b\r\nA: ", b"x", 400, id="a line of it"),
        pytest.param(b"", b"x\r\n", 400, id="what comes before the first"),
    ],
)
def test_a_form_with_files_without_end(daemon, start, piece, refusal):
    assert status(daemon, head(daemon, KEYS, MULTIPART), start, *huge(piece)) == refusal


@pytest.mark.parametrize("filling", [b",", b"\n", b"a,"], ids=["cells", "rows", "titles"])
def test_a_key_list_that_fits_and_is_none(daemon, filling):
    body = part('; filename="f"') + filling * (1_000_000 // len(filling)) + b"\r\n--b--\r\n"
    assert status(daemon, head(daemon, KEYS, MULTIPART, len(body)), body) == 400


@pytest.mark.parametrize("as_stranger", [True, False])
def test_requests_whose_answers_are_not_read(daemon, as_stranger):
    token = "" if as_stranger else f"Authorization: Bearer {daemon.token}\r\n"
    request = f"GET /api/meters HTTP/1.1\r\nHost: localhost\r\n{token}\r\n".encode()
    with pouring(connection := daemon.connect(daemon.web_port), huge(request)) as sender:
        assert receive(connection, 12) == (b"HTTP/1.1 401" if as_stranger else b"HTTP/1.1 200")
        sender.join(5)  # time in which to go wrong
        daemon.assert_serves()


def test_lists_past_their_length(daemon):
    for path, values in [
        ("/api/settings/head-ends/dcsap", {"allow": [f"127.0.0.{number}" for number in range(1, 34)]}),
        ("/api/tasks/create", {"name": "t", "what": "load", "every": "day", "meters": [f"{n}*" for n in range(257)]}),
    ]:
        body = json.dumps(values).encode()
        with pouring(connection := daemon.connect(daemon.web_port), [head(daemon, path, FORM, len(body)), body]):
            answer = b""
            while not answer.rstrip().endswith(b"}"):
                answer += receive(connection, 1) or pytest.fail(answer.decode())
        assert answer.startswith(b"HTTP/1.1 400") and b"at most" in answer.lower(), answer[-200:]


def test_more_connections_than_there_is_room_for(daemon):
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(daemon.connect(daemon.web_port)) for _ in range(500)]
        daemon.assert_serves()
        for connection in connections[:400]:
            assert not receive(connection, 1)
