"""Fetching a file by HTTP or HTTPS."""

import asyncio
import hashlib
import importlib
import os
import re
import ssl
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, urljoin, urlsplit

from cryptography.hazmat.primitives.serialization import Encoding

from dcu import __version__
from dcu.firmware.status import Status, UpdateFailed
from dcu.security.certificates import CertificateError, read_certificates
from dcu.tcp import describe

if TYPE_CHECKING:
    from yarl import URL

LONGEST_URL = 2048

_CONNECT_TIMEOUT = 60.0
_READ_TIMEOUT = 120.0
_WHOLE_TIMEOUT = 6 * 3600.0
_MOST_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_UNESCAPED = "%/?:@!$&'()*+,;="
_CHUNK = 64 * 1024

Progress = Callable[[int, int | None], None]
"""Bytes so far, and in all if the server says so. The first call tells that the server has been accepted."""


def shown(url: str) -> str:
    """Without the password and the query, either of which may be a secret."""
    if not (parts := re.fullmatch(r"([A-Za-z][A-Za-z0-9+.-]*://)([^?#]*)(.*)", url, re.DOTALL)):
        return "a malformed URL"
    # With an @ further on, nobody can tell whether the ? began a query or was part of a password.
    text = parts[1] + ("..." if "@" in parts[3] else parts[2].rpartition("@")[2].partition(";")[0])
    return "".join(letter if letter.isprintable() else "?" for letter in text[:200])


async def download(url: str, target: Path, limit: int, ca: Path | None, on_progress: Progress) -> bytes:
    """Gives the SHA-256 of the file, which is on disk by then. Leaves none if it fails. Raises UpdateFailed.

    With a `ca`, HTTPS trusts that alone; without, the system's authorities.
    """
    digest = hashlib.sha256()
    try:
        try:
            with target.open("wb") as file:
                async with aclosing(_body(url, limit, ca, on_progress)) as chunks:
                    async for chunk in chunks:
                        digest.update(chunk)
                        await asyncio.to_thread(file.write, chunk)
                file.flush()
                await asyncio.to_thread(os.fsync, file.fileno())
        except OSError as error:
            raise UpdateFailed(Status.FAILED, f"cannot store the download: {describe(error)}") from None
    except BaseException:
        with suppress(OSError):
            target.unlink()
        raise
    return digest.digest()


def _check(url: str) -> None:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable():
            return
    except ValueError:
        pass
    raise UpdateFailed(Status.INVALID_URL, f"{shown(url)} is not an http:// or https:// address")


def _as_written(url: str) -> "URL":
    """aiohttp would undo escapes such as %2F and %3A, and a signed address holds only letter for letter."""
    from yarl import URL

    parts = urlsplit(url)
    target = re.sub("%(?![0-9A-Fa-f]{2})", "%25", parts.path + f"?{parts.query}" * bool(parts.query))
    return URL(f"{parts.scheme}://{URL(url).raw_authority}{quote(target, _UNESCAPED)}", encoded=True)


def _context(ca: Path | None) -> ssl.SSLContext:
    if ca is None:
        return ssl.create_default_context()
    try:
        context = ssl.create_default_context(
            cadata=b"".join(one.public_bytes(Encoding.DER) for one in read_certificates(ca))
        )
    except (CertificateError, ssl.SSLError) as error:
        raise UpdateFailed(Status.WRONG_CERTIFICATE, f"cannot use the configured CA: {error}") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # it may be an issuing CA, without its root
    return context


async def _body(url: str, limit: int, ca: Path | None, on_progress: Progress) -> AsyncGenerator[bytes, None]:
    _check(url)
    # Some megabytes that a daemon without updates never needs, and seconds of a small board's time.
    await asyncio.to_thread(importlib.import_module, "aiohttp")
    import aiohttp

    timeout = aiohttp.ClientTimeout(_WHOLE_TIMEOUT, sock_connect=_CONNECT_TIMEOUT, sock_read=_READ_TIMEOUT)
    headers = {"User-Agent": f"dcu-gateway/{__version__}", "Accept-Encoding": "identity"}
    too_large = UpdateFailed(Status.INVALID_IMAGE, f"{shown(url)} is larger than the limit of {limit} bytes")
    answered = False
    try:
        # A .tgz is often served as gzip-encoded, and must stay as it is.
        async with aiohttp.ClientSession(timeout=timeout, headers=headers, auto_decompress=False) as session:
            for _ in range(_MOST_REDIRECTS + 1):
                secure = urlsplit(url).scheme == "https"
                context = await asyncio.to_thread(_context, ca) if secure else True
                async with session.get(_as_written(url), ssl=context, allow_redirects=False) as response:
                    if response.status in _REDIRECTS and "Location" in response.headers:
                        _check(url := urljoin(url, response.headers["Location"]))
                        if secure and urlsplit(url).scheme != "https":
                            raise UpdateFailed(Status.WRONG_CERTIFICATE, "the server redirects from HTTPS to HTTP")
                        continue
                    if response.status != 200:
                        status = Status.FAILED if response.status >= 500 else Status.INVALID_URL
                        raise UpdateFailed(status, f"{shown(url)} answers HTTP {response.status}")
                    if (response.content_length or 0) > limit:
                        raise too_large
                    answered, size = True, 0
                    on_progress(size, response.content_length)
                    async for chunk in response.content.iter_chunked(_CHUNK):
                        if (size := size + len(chunk)) > limit:
                            raise too_large
                        yield chunk
                        on_progress(size, response.content_length)
                    return
        raise UpdateFailed(Status.INVALID_URL, f"{shown(url)} redirects more than {_MOST_REDIRECTS} times")
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", "it is not valid")
        raise UpdateFailed(Status.WRONG_CERTIFICATE, f"{shown(url)}: its certificate is refused: {cause}") from None
    except aiohttp.ClientConnectorError as error:
        raise UpdateFailed(Status.INVALID_URL, f"{shown(url)}: {describe(error.os_error)}") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:  # their words may quote the whole URL
        if answered:
            how = "stalled" if isinstance(error, TimeoutError) else "broke off"
            raise UpdateFailed(Status.FAILED, f"{shown(url)}: the download {how}") from None
        raise UpdateFailed(Status.INVALID_URL, f"{shown(url)}: no HTTP answer came") from None
