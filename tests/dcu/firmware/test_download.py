"""Against real HTTP and HTTPS servers on loopback."""

import asyncio
import base64
import gzip
import hashlib
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.firmware.download import download, shown
from dcu.firmware.status import Status, UpdateFailed
from tests.support.processes import free_port
from tests.support.updates import head, server_context, web_server

IMAGE = bytes(range(256)) * 1000
CHUNKED = head(Transfer_Encoding="chunked")


def chunk(content):
    return b"%x\r\n%s\r\n" % (len(content), content)


def moved(place, status=302):
    return [head(status, Location=place, Content_Length=0)]


@pytest.fixture
def target(tmp_path):
    return tmp_path / "image"


async def fetched(url, target, ca=None):
    digest = await download(url, target, len(IMAGE), ca, lambda *_: None)
    assert digest == hashlib.sha256(target.read_bytes()).digest()
    return target.read_bytes()


async def failure(url, target, ca=None):
    with pytest.raises(UpdateFailed) as caught:
        await fetched(url, target, ca)
    assert not target.exists()
    return caught.value.status, str(caught.value)


@pytest.mark.parametrize(
    ("answer", "total"),
    [(IMAGE, len(IMAGE)), ([head(), IMAGE[:9], 100, IMAGE[9:]], None), ([CHUNKED, chunk(IMAGE), chunk(b"")], None)],
    ids=["with a length", "until the close", "in chunks"],
)
async def test_a_file_of_just_the_limit_arrives(target, answer, total):
    progress = []
    async with web_server({"a": answer}) as web:
        await download(f"{web.url}/a", target, len(IMAGE), None, lambda *now: progress.append(now))
    assert target.read_bytes() == IMAGE
    assert (progress[0], progress[-1]) == ((0, total), (len(IMAGE), total))


async def test_a_tgz_that_is_served_as_gzip_encoded_stays_as_it_is(target):
    packed = gzip.compress(bytes(10 * len(IMAGE)))
    async with web_server({"a": [head(Content_Encoding="gzip", Content_Length=len(packed)), packed]}) as web:
        assert await fetched(f"{web.url}/a", target) == packed


TROUBLES = {
    "announced too large": ([head(Content_Length=len(IMAGE) + 1), 3600], Status.INVALID_IMAGE, "larger than the limit"),
    "too large": ([head(), IMAGE, b"!", 3600], Status.INVALID_IMAGE, "larger than the limit"),
    "too large in chunks": ([CHUNKED, chunk(IMAGE), chunk(b"!"), 3600], Status.INVALID_IMAGE, "larger than the limit"),
    "cut off": ([head(Content_Length=len(IMAGE)), IMAGE[:-1]], Status.FAILED, "broke off"),
    "cut off in chunks": ([CHUNKED, chunk(IMAGE)], Status.FAILED, "broke off"),
    "stalls": ([head(Content_Length=9), b"half", 3600], Status.FAILED, "stalled"),
    "drips": ([head(), *[b"a", 110] * 300], Status.FAILED, "stalled"),
    "silent": ([3600], Status.INVALID_URL, "no HTTP answer"),
    "hangs up": ([], Status.INVALID_URL, "no HTTP answer"),
    "not HTTP": ([b"SSH-2.0-OpenSSH\r\n\r\n"], Status.INVALID_URL, "no HTTP answer"),
    "endless header": ([b"HTTP/1.1 200 OK\r\nX: " + b"a" * 100_000, 3600], Status.INVALID_URL, "no HTTP answer"),
    "forbidden": ([head(403)], Status.INVALID_URL, "HTTP 403"),
    "a part only": ([head(206), IMAGE], Status.INVALID_URL, "HTTP 206"),
    "server error": ([head(503)], Status.FAILED, "HTTP 503"),
    "redirects nowhere": ([head(302)], Status.INVALID_URL, "HTTP 302"),
    "redirects for ever": (moved("a?token=SECRET"), Status.INVALID_URL, "more than 5 times"),
    "redirects to a file": (moved("file:///no/such/file?SECRET"), Status.INVALID_URL, "not an http://"),
    "redirects to nonsense": (moved("http://[SECRET"), Status.INVALID_URL, "no HTTP answer"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
async def test_a_failure_names_its_cause_and_no_secret(target, caplog, trouble):
    answer, status, words = TROUBLES[trouble]
    async with web_server({"a": answer}) as web:
        got, text = await failure(web.url.replace("//", "//me:SECRET@") + "/a?token=SECRET#SECRET", target)
    assert (got, words in text) == (status, True), text
    assert "SECRET" not in text + caplog.text


@pytest.mark.parametrize(
    "url",
    [
        *("", "fw.tgz", "ftp://127.0.0.1/a", "http:///a", "http://127.0.0.1:0/", "http://127.0.0.1:99999/"),
        *("http://[::1/a", "http://127.0.0.1:1/a\r\nX: y", "http://127.0.0.1:1/\0"),
    ],
)
async def test_what_is_no_address_is_not_tried(target, url):
    status, text = await failure(url, target)
    assert status is Status.INVALID_URL and "is not an http://" in text and text.isprintable()


async def test_nobody_listens(target):
    url = f"http://127.0.0.1:{free_port()}/a"
    assert await failure(url, target) == (Status.INVALID_URL, f"{url}: connection refused")


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_a_password_follows_a_redirect_within_its_server_only(target, status):
    async with web_server({"c": IMAGE}) as far, web_server({"x/a": moved("../b", status)}) as near:
        near.files["b"] = moved(f"{far.url}/c?signature=a%2Bb", status)
        assert await fetched(near.url.replace("//", "//me:p%40ss@") + "/x/a", target) == IMAGE
    assert [base64.b64encode(b"me:p@ss").decode() in request for request in near.requests] == [True, True]
    assert far.requests[0].startswith("GET /c?signature=a%2Bb ") and "Authorization" not in far.requests[0]


async def test_a_redirect_may_lead_to_https_but_not_from_it(target, tmp_path):
    ca = tmp_path / "ca.pem"
    async with web_server({"a": IMAGE}) as plain, web_server({"a": IMAGE}, server_context(ca)) as secure:
        plain.files["up"], secure.files["down"] = moved(f"{secure.url}/a"), moved(f"{plain.url}/a")
        assert await fetched(f"{plain.url}/up", target, ca) == IMAGE
        assert (await failure(f"{secure.url}/down", target, ca))[0] is Status.WRONG_CERTIFICATE
        assert (await failure(plain.url.replace("http", "https"), target, ca))[0] is Status.INVALID_URL


@pytest.mark.parametrize(
    ("flaw", "words"),
    [({"host": "other.example"}, "mismatch"), ({"days": 1, "since": datetime.now(UTC) - timedelta(9)}, "expired")],
)
async def test_a_certificate_of_the_right_authority_can_still_be_wrong(target, tmp_path, flaw, words):
    async with web_server({"a": IMAGE}, server_context(tmp_path / "ca.pem", **flaw)) as web:
        status, text = await failure(web.url.replace("//", "//me:SECRET@") + "/a", target, tmp_path / "ca.pem")
    assert status is Status.WRONG_CERTIFICATE and words in text and "SECRET" not in text and not web.requests


async def test_a_configured_ca_replaces_the_systems(target, tmp_path, monkeypatch):
    server_context(tmp_path / "ours.pem")
    async with web_server({"a": IMAGE}, server_context(tmp_path / "public.pem")) as web:
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "public.pem"))
        assert await fetched(f"{web.url}/a", target) == IMAGE
        assert (await failure(f"{web.url}/a", target, tmp_path / "ours.pem"))[0] is Status.WRONG_CERTIFICATE


async def test_the_ca_as_people_save_it(target, tmp_path):
    ca = tmp_path / "ca.pem"
    async with web_server({"a": IMAGE}, server_context(ca)) as web:
        text = ca.read_text()
        for saved in (ssl.PEM_cert_to_DER_cert(text), ("Zażółć\n" + text).replace("\n", "\r\n").encode("utf-8-sig")):
            ca.write_bytes(saved)
            assert await fetched(f"{web.url}/a", target, ca) == IMAGE
        ca.write_text("")
        for bad in (ca, tmp_path / "missing.pem"):
            status, words = await failure(f"{web.url}/a", target, bad)
            assert status is Status.WRONG_CERTIFICATE and f"cannot use the configured CA: {bad}" in words


async def test_a_disk_that_is_full_or_a_folder_that_is_gone(target):
    async with web_server({"a": IMAGE}) as web:
        target.symlink_to("/dev/full")
        assert await failure(f"{web.url}/a", target) == (
            Status.FAILED,
            "cannot store the download: no space left on device",
        )
        target.touch()
        assert (await failure(f"{web.url}/a", Path(target, "below")))[0] is Status.FAILED


async def test_cancelling_leaves_no_file(target):
    async with web_server({"a": [head(), IMAGE[:100], 3600]}) as web:
        task = asyncio.create_task(fetched(f"{web.url}/a", target))
        await asyncio.sleep(10)
        assert target.exists()
        task.cancel()
        await asyncio.wait([task])
    assert task.cancelled() and not target.exists()


SECRETS = st.lists(st.sampled_from(["SECRET", *"@?#/:&=;", "://"]), max_size=6).map("".join)


@given(st.sampled_from(["https://", ""]), st.none() | SECRETS, st.sampled_from("?#"), SECRETS)
def test_no_password_or_query_is_shown_however_it_is_spelled(scheme, password, mark, query):
    user = "" if password is None else f"me:{password}@"
    assert "SECRET" not in shown(f"{scheme}{user}127.0.0.1/a{mark}{query}")


def test_the_rest_is_shown():
    assert shown("https://me:pw@127.0.0.1:8443/fw/a.tgz?token=1") == "https://127.0.0.1:8443/fw/a.tgz"


async def test_a_signed_address_is_asked_for_as_it_is_written(target):
    signed = "/a%3Ab?sig=x%2Fy%2b%3D&until=12%3A00"
    async with web_server({"r": moved(signed), "a%3Ab": IMAGE, "%C5%BC%20100%25": IMAGE}) as web:
        for path in (signed, "/r", "/ż 100%#top"):
            assert await fetched(web.url + path, target) == IMAGE
    assert [request.split()[1] for request in web.requests] == [signed, "/r", signed, "/%C5%BC%20100%25"]
