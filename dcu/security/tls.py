"""TLS on both ends of DCSAP: whom each trusts, and keeping that up to date with the files."""

import contextlib
import ssl
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import PublicFormat

from dcu.clock import Clock
from dcu.config.settings import TlsSettings
from dcu.config.values import DAY
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.security.certificates import PEM, CertificateError, common_name, moment, read_certificates, read_revocations

_WARNING = 30 * DAY
_TLS_1_2_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"
_DAMAGE = ValueError, TypeError, KeyError, ssl.SSLError, UnsupportedAlgorithm


def _context(protocol: int, authorities: list[x509.Certificate]) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(_TLS_1_2_CIPHERS)
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so that one issuing CA can be trusted without its root
    context.load_verify_locations(cadata=b"".join(each.public_bytes(PEM) for each in authorities).decode())
    return context


def _present(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    read_certificates(certificate)
    try:
        context.load_cert_chain(certificate, key, password=b"")  # or else OpenSSL asks the terminal
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise CertificateError(f"{key} is not the key of the certificate {certificate}") from None
        raise CertificateError(f"{certificate} and {key} must be strong enough, in PEM, with no passphrase") from None
    except OSError as error:
        raise CertificateError(f"{key}: cannot read it: {error.strerror}") from None


def client_context(authority: Path, certificate: Path, key: Path) -> ssl.SSLContext:
    """Raises CertificateError."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT, read_certificates(authority))
    _present(context, certificate, key)
    return context


def _server_context(settings: TlsSettings, authorities: list[x509.Certificate]) -> ssl.SSLContext:
    context = _context(ssl.PROTOCOL_TLS_SERVER, authorities)
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    context.num_tickets = 0
    _present(context, settings.certificate, settings.key)
    return context


def _identity(authority: x509.Certificate) -> tuple[x509.Name, bytes]:
    """It lasts when the CA's certificate is renewed."""
    return authority.subject, authority.public_key().public_bytes(PEM, PublicFormat.SubjectPublicKeyInfo)


def verified_chain(link: ssl.SSLObject) -> list[x509.Certificate]:
    """Python makes this public only from 3.13."""
    if public := getattr(link, "get_verified_chain", None):
        return [x509.load_der_x509_certificate(each) for each in public()]
    chain = link._sslobj.get_verified_chain()  # type: ignore[attr-defined]
    return [x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in chain]


class Trust:
    """One reading of the server's files.

    Revocation is checked here and not by OpenSSL, which would shut out every client once the list is out of date.
    """

    def __init__(self, settings: TlsSettings, earlier: "Trust | None" = None) -> None:
        """With `earlier`, its certificate and key are kept. Raises CertificateError."""
        self.revoked: set[tuple[x509.Name, int]] = set()
        self.ends: dict[str, float | None] = {}
        try:
            authorities = read_certificates(settings.ca)
            self._anchors = set(map(_identity, authorities))
            self._issuers = [(each.subject, (each.issuer, each.serial_number)) for each in authorities]
            self.context: ssl.SSLContext = earlier.context if earlier else _server_context(settings, authorities)
            self.own: x509.Certificate = earlier.own if earlier else read_certificates(settings.certificate)[0]
            self.name = common_name(self.own.subject)
            self.ends["certificate"] = moment(self.own, "not_valid_after")
            self._read_revocations(settings, authorities)
        except _DAMAGE:  # the library parses a field only when it is asked for
            raise CertificateError(f"{settings.ca}, or another of the TLS files, is damaged") from None

    def objection(self, chain: Sequence[x509.Certificate]) -> str | None:
        """To a chain that a handshake has verified, from the client's certificate up."""
        if _identity(chain[-1]) not in self._anchors:
            return "is from a CA that is no longer trusted"
        numbers = {(each.issuer, each.serial_number) for each in chain}
        for _ in self._issuers:  # the chain ends at the first CA that we trust, which may have its own above it
            names = {issuer for issuer, _ in numbers}
            numbers |= {number for subject, number in self._issuers if subject in names}
        return "is revoked" if numbers & self.revoked else None

    def _read_revocations(self, settings: TlsSettings, authorities: list[x509.Certificate]) -> None:
        for revocations in read_revocations(settings.crl) if settings.crl else []:
            keys = (each.public_key() for each in authorities if each.subject == revocations.issuer)
            if not any(revocations.is_signature_valid(key) for key in keys):  # type: ignore[arg-type]
                raise CertificateError(f"{settings.crl} is not signed by a certificate in {settings.ca}")
            self.revoked |= {(revocations.issuer, entry.serial_number) for entry in revocations}
            self.ends[f"revocation list of {common_name(revocations.issuer)}"] = moment(revocations, "next_update")


class TrustKeeper:
    def __init__(self, settings: TlsSettings, events: EventLog, clock: Clock) -> None:
        """Raises CertificateError."""
        self._settings = settings
        self._events = events
        self._clock = clock
        self._seen = self._look()
        self._warned_on: dict[str, float] = {}
        self.trust = Trust(settings)

    def refresh(self) -> None:
        """Files that are unusable, as they are halfway through a renewal, leave the earlier ones in force."""
        if (seen := self._look()) != self._seen:
            self._seen = seen
            try:
                self.trust = trust = Trust(self._settings)
            except CertificateError as error:
                self._events.incident(Incident.CERTIFICATE, f"{error}; the earlier TLS files stay in use")
                with contextlib.suppress(CertificateError):  # a revocation does not wait for our own renewal
                    self.trust = Trust(self._settings, self.trust)
            else:
                own = f"{trust.name!a}, serial number {trust.own.serial_number:x}"
                self._events.audit("TLS files", f"read anew: certificate {own}; {len(trust.revoked)} revoked")
        now = self._clock.now()
        for what, end in self.trust.ends.items():
            ahead = _WARNING if what == "certificate" else 0
            if end is not None and end - now < ahead and self._warned_on.get(what) != now // DAY:
                self._warned_on[what] = now // DAY
                state = f"ends in {(end - now) // DAY:.0f} days" if end > now else "is out of date"
                self._events.incident(Incident.CERTIFICATE, f"the TLS {what} {state}; renew it", source=what)

    def _look(self) -> list[object]:
        def mark(path: Path) -> object:
            try:
                status = path.stat()
            except OSError:
                return None
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

        settings = self._settings
        return [mark(path) for path in (settings.certificate, settings.key, settings.ca, settings.crl) if path]
