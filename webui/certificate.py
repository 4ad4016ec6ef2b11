"""The web server's certificate: the operator's, or one that the unit makes for itself."""

import logging
import ssl
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID

from dcu.config.web import WebSettings
from dcu.files import write_whole
from dcu.security import certificates
from dcu.security.certificates import CertificateError
from dcu.security.installed import WEB_OWN, Keeping, OwnCertificate

log = logging.getLogger(__name__)

# The clock may be wrong by decades at the first start, so the dates owe it nothing. The last is RFC 5280's "never".
_VALID = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


class WebCertificate:
    def __init__(self, settings: WebSettings, unit: str, keeping: Keeping) -> None:
        self._settings = settings
        self._unit = unit
        self._loaded: tuple[object, ssl.SSLContext] | None = None
        self.certificate: x509.Certificate | None = None
        """The one in use."""
        self.is_own = True
        """Whether the unit has made it."""
        self.problem = ""
        """Why the configured one is not in use."""
        files = settings.certificate_and_key or (settings.own_certificate, settings.own_certificate)
        self.installed = OwnCertificate(WEB_OWN, *files, keeping)
        self.installed.on_change = self._start_afresh

    @property
    def fingerprint(self) -> str:
        """SHA-256, as browsers show it."""
        return certificates.fingerprint(self.certificate) if self.certificate else ""

    def context(self) -> ssl.SSLContext:
        """Follows the files. A bad pair leaves the last good one in use, or else the unit's own. Raises OSError."""
        files = self._settings.certificate_and_key
        stamp = list(map(_stamp, files or ()))
        if self._loaded and self._loaded[0] == stamp:
            return self._loaded[1]
        context, self.problem = None, ""
        if files or self.installed.is_installed:
            try:
                context, self.is_own = self._load(self.installed.present), False
            except CertificateError as error:
                self.problem = str(error)
                log.warning("web.certificate is not used: %s", error)
        self._loaded = stamp, context or (self._loaded[1] if self._loaded else self._own())
        log.info("the web certificate has the SHA-256 fingerprint %s", self.fingerprint)
        return self._loaded[1]

    def _start_afresh(self) -> None:
        self._loaded, self.is_own = None, True
        self.context()

    def _own(self) -> ssl.SSLContext:
        """Key and certificate share a file, so that no power cut can part them."""
        path = self._settings.own_certificate
        present = partial(certificates.present, certificate=path, key=path)
        try:
            return self._load(present)
        except CertificateError as error:
            if path.exists():
                log.warning("making a new web certificate: %s", error)
        write_whole(path, _self_signed(self._unit, self._settings.listen.host), private=True)
        return self._load(present)

    def _load(self, present: Callable[[ssl.SSLContext], list[x509.Certificate]]) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20")
        context.options |= ssl.OP_NO_RENEGOTIATION
        self.certificate = present(context)[0]
        return context


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size


def _self_signed(unit: str, host: str) -> bytes:
    key = certificates.new_key()
    hosts = dict.fromkeys(["localhost", "127.0.0.1", "::1", *([] if host in ("0.0.0.0", "::") else [host])])
    request = certificates.signing_request(key, unit, [one.partition("%")[0] for one in hosts])
    builder = x509.CertificateBuilder().subject_name(request.subject).issuer_name(request.subject)
    builder = builder.public_key(key.public_key()).serial_number(x509.random_serial_number())
    builder = builder.not_valid_before(_VALID[0]).not_valid_after(_VALID[1])
    builder = builder.add_extension(x509.BasicConstraints(False, None), critical=True)
    builder = builder.add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    builder = builder.add_extension(next(iter(request.extensions)).value, critical=False)
    return certificates.key_bytes(key) + builder.sign(key, hashes.SHA256()).public_bytes(certificates.PEM)
