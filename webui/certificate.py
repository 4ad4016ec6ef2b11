"""The web server's certificate: the operator's, or one that the unit makes for itself."""

import logging
import ssl
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID

from dcu.config.web import WebSettings
from dcu.files import write_whole
from dcu.security import certificates
from dcu.security.certificates import CertificateError

log = logging.getLogger(__name__)

# The clock may be wrong by decades at the first start, so the dates owe it nothing. The last is RFC 5280's "never".
_VALID = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


class WebCertificate:
    def __init__(self, settings: WebSettings, unit: str) -> None:
        self._settings = settings
        self._unit = unit
        self._loaded: tuple[object, ssl.SSLContext] | None = None
        self.certificate: x509.Certificate | None = None
        """The one in use."""
        self.is_own = True
        """Whether the unit has made it."""
        self.problem = ""
        """Why the configured one is not in use."""

    @property
    def fingerprint(self) -> str:
        """SHA-256, as browsers show it."""
        return self.certificate.fingerprint(hashes.SHA256()).hex(":").upper() if self.certificate else ""

    def context(self) -> ssl.SSLContext:
        """Follows the files. A bad pair leaves the last good one in use, or else the unit's own. Raises OSError."""
        files = self._settings.certificate_and_key
        stamp = list(map(_stamp, files or ()))
        if self._loaded and self._loaded[0] == stamp:
            return self._loaded[1]
        context, self.problem = None, ""
        if files:
            try:
                context, self.is_own = self._load(*files), False
            except CertificateError as error:
                self.problem = str(error)
                log.warning("web.certificate is not used: %s", error)
        self._loaded = stamp, context or (self._loaded[1] if self._loaded else self._own())
        log.info("the web certificate has the SHA-256 fingerprint %s", self.fingerprint)
        return self._loaded[1]

    def _own(self) -> ssl.SSLContext:
        """Key and certificate share a file, so that no power cut can part them."""
        path = self._settings.own_certificate
        try:
            return self._load(path, path)
        except CertificateError as error:
            if path.exists():
                log.warning("making a new web certificate: %s", error)
        write_whole(path, _self_signed(self._unit, self._settings.listen.host), private=True)
        return self._load(path, path)

    def _load(self, certificate: Path, key: Path) -> ssl.SSLContext:
        first = certificates.read_certificates(certificate)[0]
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20")
        context.options |= ssl.OP_NO_RENEGOTIATION
        try:
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            raise CertificateError(
                f"{key}: this is not the key of {certificate}, in PEM without a passphrase"
            ) from None
        except OSError as error:
            raise CertificateError(f"{key}: cannot read it: {error.strerror}") from None
        self.certificate = first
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
