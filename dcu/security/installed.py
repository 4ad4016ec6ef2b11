"""Certificates that are installed at run time.

The daemon cannot write where their files are. So they go to the database and their keys to the vault, and with
those into every backup.
"""

import asyncio
import contextlib
import hashlib
import os
import ssl
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

from dcu.clock import Clock
from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.security import certificates
from dcu.security.certificates import DAMAGE, PEM, CertificateError, common_name, public_part
from dcu.security.vault import Vault
from dcu.store import values
from dcu.store.database import Database, Reader
from dcu.store.secrets import Place

LARGEST = 1024 * 1024
UPLOAD = "the file"
DCSAP_OWN, DCSAP_CAS, DCSAP_LISTS = "DCSAP certificate", "DCSAP CAs", "DCSAP revocation lists"
WEB_OWN = "web certificate"

_NOTHING = ["", ""]


class NotStored(Exception):
    """Nothing has changed."""


class Keeping(NamedTuple):
    database: Database
    vault: Vault
    events: EventLog
    clock: Clock


class Installed:
    """PEM text that outranks some files, until their content changes."""

    def __init__(self, name: str, files: Sequence[Path], keeping: Keeping) -> None:
        self._name = name
        self._files = files
        self._database = keeping.database
        self._setting = Setting(keeping.database, keeping.events, name, _NOTHING)

    @property
    def pem(self) -> bytes:
        """Empty if the files count."""
        return _in_force(self._setting.value, self._files)

    def drop_if_overruled(self) -> None:
        """Once the new files have proved usable."""
        if not self.pem:
            self._setting.overrule(_NOTHING)

    async def put(self, pem: bytes, what: str, who: str) -> None:
        """Raises CertificateError and NotStored."""
        if len(pem) > LARGEST:
            raise CertificateError(f"that would be more than {LARGEST >> 20} MB; put it in the configured file instead")
        value = [pem.decode(), _digest(self._files)] if pem else _NOTHING
        if not await self._setting.update(lambda _: value, who, lambda *_: f"{self._name}: {what}"):
            raise NotStored(f"the database cannot be written: {self._database.failure}")


def read_installed(reader: Reader, name: str, files: Sequence[Path]) -> bytes:
    """Without a daemon. Raises StoreError."""
    return _in_force(values.get(reader, name, _NOTHING), files)


def _in_force(stored: list[str], files: Sequence[Path]) -> bytes:
    text, digest = stored
    return text.encode() if text and digest == _digest(files) else b""


def _digest(files: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with contextlib.suppress(CertificateError):
            digest.update(certificates.read_file(path))
    return digest.hexdigest()


class OwnCertificate:
    """What a server presents. A key that is made here never leaves the unit, but in a backup."""

    def __init__(self, name: str, certificate: Path, key: Path, keeping: Keeping) -> None:
        self._name = name
        self._files = certificate, key
        self._keeping = keeping
        self._installed = Installed(name, self._files, keeping)
        self._key, self._next_key = (Place(name.encode(), kind) for kind in ("TLS key", "next TLS key"))
        self._changing = asyncio.Lock()
        self.on_change: Callable[[], None] = lambda: None

    @property
    def is_installed(self) -> bool:
        """Not while the device key does not open its key."""
        return bool(self._keeping.vault.get(self._key) and self._installed.pem)

    @property
    def is_requested(self) -> bool:
        return bool(self._keeping.vault.get(self._next_key))

    def present(self, context: ssl.SSLContext) -> list[x509.Certificate]:
        """Gives the chain, ours first. Raises CertificateError."""
        if self.is_installed:
            pem = self._installed.pem
            _load(context, pem + self._keeping.vault.get(self._key))
            return certificates.parse_certificates(pem, self._name)
        chain = certificates.present(context, *self._files)
        self._installed.drop_if_overruled()
        self._keeping.vault.put(self._key, b"")
        return chain

    async def request(self, name: str, hosts: Sequence[str], who: str) -> bytes:
        """For a new key, the same until its certificate is installed. Raises CertificateError and NotStored."""
        database, vault, events, _ = self._keeping
        async with self._changing:
            waiting = vault.get(self._next_key)
            key = certificates.parse_key(waiting, self._name) if waiting else certificates.new_key()
            request = certificates.signing_request(key, name, certificates.hosts_with(name, hosts))
            vault.put(self._next_key, certificates.key_bytes(key))
            events.audit(who, f"{self._name}: a signing request for {name!a}")
            if not await database.flush():
                raise NotStored(f"the database cannot be written: {database.failure}")
        return request.public_bytes(PEM)

    async def install(self, raw: bytes, who: str) -> None:
        """For the requested key or the present one, with any CAs above it. Raises CertificateError and NotStored."""
        vault = self._keeping.vault
        async with self._changing:
            try:
                chain, key = self._matched(certificates.parse_certificates(raw, UPLOAD))
                _check_for_a_server(chain, self._keeping.clock.now())
                what = f"{common_name(chain[0].subject)!a}, SHA-256 {certificates.fingerprint(chain[0])}, is installed"
            except DAMAGE:
                raise CertificateError(f"{UPLOAD} is damaged, or of a kind that is not supported") from None
            pem = b"".join(each.public_bytes(PEM) for each in chain)
            _load(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), pem + key)
            waiting = vault.get(self._next_key)
            await self._replace(pem, {self._key: key, self._next_key: b"" if key == waiting else waiting}, what, who)

    async def remove(self, who: str) -> None:
        """The files count again. Raises CertificateError and NotStored."""
        async with self._changing:
            certificates.present(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), *self._files)
            await self._replace(b"", {self._key: b""}, "back to the file", who)

    async def _replace(self, pem: bytes, keys: dict[Place, bytes], what: str, who: str) -> None:
        vault = self._keeping.vault
        before = {place: vault.get(place) for place in keys}
        for place, key in keys.items():
            vault.put(place, key)
        try:
            await self._installed.put(pem, what, who)
        except (CertificateError, NotStored):
            for place, key in before.items():
                vault.put(place, key)
            raise
        self.on_change()

    def _matched(self, chain: list[x509.Certificate]) -> tuple[list[x509.Certificate], bytes]:
        """With ours first, since some CAs send the chain from the top down."""
        vault = self._keeping.vault
        present = vault.get(self._key) if self.is_installed else certificates.read_file(self._files[1])
        for key in filter(None, (vault.get(self._next_key), present)):
            public = public_part(serialization.load_pem_private_key(key, None))
            if ours := [each for each in chain if public_part(each) == public]:
                others = [each for each in chain if each not in ours]
                return [ours[0], *(others if ours[0] is chain[0] else others[::-1])], key
        raise CertificateError(
            "this certificate is not for a key of this unit; have a signing request from here signed"
        )


def check_dates(certificate: x509.Certificate, now: float) -> None:
    """Raises CertificateError."""
    start, end = certificates.validity(certificate)
    if not start <= now <= end:
        first, last, today = (f"{datetime.fromtimestamp(time, UTC):%F %H:%M}" for time in (start, end, now))
        name = common_name(certificate.subject)
        raise CertificateError(f"{name!a} is valid from {first} to {last}, and this unit's clock says {today} UTC")


def _check_for_a_server(chain: list[x509.Certificate], now: float) -> None:
    for each in chain:
        check_dates(each, now)
    with contextlib.suppress(x509.ExtensionNotFound):
        if (
            ExtendedKeyUsageOID.SERVER_AUTH
            not in chain[0].extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        ):
            raise CertificateError("this certificate is not for a server: its extended key usage lacks serverAuth")


def _load(context: ssl.SSLContext, pem: bytes) -> None:
    """OpenSSL takes a key only from a file, and this one is in memory."""
    try:
        with os.fdopen(os.memfd_create("certificate"), "wb") as file:
            file.write(pem)
            file.flush()
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password=b"")
    except OSError as error:
        raise CertificateError(f"OpenSSL does not take this certificate: {error.strerror}") from None
