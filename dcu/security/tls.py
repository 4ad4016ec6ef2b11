"""TLS on both ends of DCSAP: whom each trusts, and keeping that up to date with the files."""

import asyncio
import contextlib
import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from dcu.clock import Clock
from dcu.config.settings import TlsSettings
from dcu.config.values import DAY
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.security.certificates import (
    DAMAGE,
    PEM,
    CertificateError,
    common_name,
    fingerprint,
    moment,
    parse_certificates,
    parse_revocations,
    present,
    public_part,
    read_certificates,
    read_revocations,
)
from dcu.security.installed import (
    DCSAP_CAS,
    DCSAP_LISTS,
    DCSAP_OWN,
    UPLOAD,
    Installed,
    Keeping,
    OwnCertificate,
    check_dates,
)
from dcu.security.vault import Vault
from dcu.store.database import Database

WARNING = 30 * DAY

_TLS_1_2_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"


class Overrides(NamedTuple):
    own: OwnCertificate
    ca: Installed
    crl: Installed


def _context(protocol: int, authorities: list[x509.Certificate]) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(_TLS_1_2_CIPHERS)
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so that one issuing CA can be trusted without its root
    context.load_verify_locations(cadata=b"".join(each.public_bytes(PEM) for each in authorities).decode())
    return context


def client_context(authority: Path, certificate: Path, key: Path) -> ssl.SSLContext:
    """Raises CertificateError."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT, read_certificates(authority))
    present(context, certificate, key)
    return context


def _server_context(authorities: list[x509.Certificate]) -> ssl.SSLContext:
    context = _context(ssl.PROTOCOL_TLS_SERVER, authorities)
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    context.num_tickets = 0
    return context


def _identity(authority: x509.Certificate) -> tuple[x509.Name, bytes]:
    """It lasts when the CA's certificate is renewed."""
    return authority.subject, public_part(authority)


def verified_chain(link: ssl.SSLObject) -> list[x509.Certificate]:
    """Python makes this public only from 3.13."""
    if public := getattr(link, "get_verified_chain", None):
        return [x509.load_der_x509_certificate(each) for each in public()]
    chain = link._sslobj.get_verified_chain()  # type: ignore[attr-defined]
    return [x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in chain]


class Trust:
    """One reading of the server's files, and of what is installed in their place.

    Revocation is checked here and not by OpenSSL, which would shut out every client once the list is out of date.
    """

    def __init__(self, settings: TlsSettings, earlier: "Trust | None" = None, over: Overrides | None = None) -> None:
        """With `earlier`, its certificate and key are kept. Raises CertificateError."""
        ca, crl = (over.ca.pem, over.crl.pem) if over else (b"", b"")
        try:
            in_file = read_certificates(settings.ca)
            self.authorities = parse_certificates(ca, "the installed CA") if ca else in_file
            self._anchors = set(map(_identity, self.authorities))
            self._issuers = [(each.subject, (each.issuer, each.serial_number)) for each in self.authorities]
            self.lists = parse_revocations(crl, "the installed list") if crl else _lists_in_file(settings, in_file)
            self.revoked = {(each.issuer, entry.serial_number) for each in self.lists for entry in each}
            self.context: ssl.SSLContext = earlier.context if earlier else _server_context(self.authorities)
            if earlier:
                self.own: x509.Certificate = earlier.own
            elif over:
                self.own = over.own.present(self.context)[0]
            else:
                self.own = present(self.context, settings.certificate, settings.key)[0]
            self.name = common_name(self.own.subject)
            self.ends = {"certificate": moment(self.own, "not_valid_after")}
            trusted = {each.subject for each in self.authorities}
            for each in (each for each in self.lists if each.issuer in trusted):
                self.ends[f"revocation list of {common_name(each.issuer)}"] = moment(each, "next_update")
        except DAMAGE:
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


def _is_signed(revocations: x509.CertificateRevocationList, authorities: list[x509.Certificate]) -> bool:
    keys = (each.public_key() for each in authorities if each.subject == revocations.issuer)
    return any(revocations.is_signature_valid(key) for key in keys)  # type: ignore[arg-type]


def _lists_in_file(settings: TlsSettings, authorities: list[x509.Certificate]) -> list[x509.CertificateRevocationList]:
    lists = read_revocations(settings.crl) if settings.crl else []
    if not all(_is_signed(each, authorities) for each in lists):
        raise CertificateError(f"{settings.crl} is not signed by a certificate in {settings.ca}")
    return lists


def _check_authority(certificate: x509.Certificate) -> None:
    try:
        is_authority = certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        is_authority = certificate.version is x509.Version.v1 and certificate.subject == certificate.issuer
    if not is_authority:
        raise CertificateError(f"{common_name(certificate.subject)!a} is not a CA; give the CA that signed it")


def _check_successor(new: x509.CertificateRevocationList, trust: Trust) -> None:
    name = common_name(new.issuer)
    if not _is_signed(new, trust.authorities):
        raise CertificateError(f"the list of {name!a} is not signed by a trusted CA; install that CA first")
    if any(extension.oid == x509.DeltaCRLIndicator.oid for extension in new.extensions):
        raise CertificateError(f"the list of {name!a} has only the latest changes; give the whole list")
    for old in (old for old in trust.lists if old.issuer == new.issuer):
        if (moment(new, "last_update") or 0) < (moment(old, "last_update") or 0):
            raise CertificateError(f"the list of {name!a} is older than the one in use, and might undo a revocation")


class TrustKeeper:
    def __init__(self, settings: TlsSettings, database: Database, vault: Vault, events: EventLog, clock: Clock) -> None:
        """Raises CertificateError."""
        keeping = Keeping(database, vault, events, clock)
        self._settings = settings
        self._events = events
        self._clock = clock
        self._seen = self._look()
        self._warned_on: dict[str, float] = {}
        self._changing = asyncio.Lock()
        self.on_change: Callable[[], None] = lambda: None
        self.installed = Overrides(
            OwnCertificate(DCSAP_OWN, settings.certificate, settings.key, keeping),
            Installed(DCSAP_CAS, [settings.ca], keeping),
            Installed(DCSAP_LISTS, [settings.crl] if settings.crl else [], keeping),
        )
        self.installed.own.on_change = self._apply
        self.trust = self._read()

    async def install_authorities(self, raw: bytes, who: str, *, replace: bool) -> None:
        """Beside the others, or in their place. Raises CertificateError and NotStored."""
        async with self._changing:
            self.refresh()
            try:
                new = parse_certificates(raw, UPLOAD)
                for each in new:
                    _check_authority(each)
                    check_dates(each, self._clock.now())
                renewed = set(map(_identity, new))
                kept = [] if replace else [each for each in self.trust.authorities if _identity(each) not in renewed]
                _server_context(kept + new)
                names = ", ".join(f"{common_name(each.subject)!a} ({fingerprint(each)[:23]})" for each in new)
            except DAMAGE:
                raise CertificateError(f"{UPLOAD} is damaged, or of a kind that is not supported") from None
            await self._put(self.installed.ca, kept + new, f"{'only' if replace else 'also'} {names}", who)

    async def install_revocations(self, raw: bytes, who: str) -> None:
        """Each replaces the list of its own CA. Raises CertificateError and NotStored."""
        async with self._changing:
            self.refresh()
            try:
                new = parse_revocations(raw, UPLOAD)
                for each in new:
                    _check_successor(each, self.trust)
                counts = (
                    f"{common_name(each.issuer)!a} revokes {len({e.serial_number for e in each})}" for each in new
                )
                what = ", ".join(counts)
            except DAMAGE:
                raise CertificateError(f"{UPLOAD} is damaged, or of a kind that is not supported") from None
            kept = [old for old in self.trust.lists if all(old.issuer != each.issuer for each in new)]
            await self._put(self.installed.crl, kept + new, what, who)

    async def remove(self, installed: Installed, who: str) -> None:
        """The file counts again. Raises CertificateError and NotStored."""
        async with self._changing:
            Trust(self._settings)
            await self._put(installed, [], "back to the file", who)

    async def _put(
        self, place: Installed, items: Sequence[x509.Certificate | x509.CertificateRevocationList], what: str, who: str
    ) -> None:
        self._read()  # so that nothing is stored which the files, as they are now, would keep from taking effect
        await place.put(b"".join(each.public_bytes(PEM) for each in items), what, who)
        self._apply()

    def _apply(self) -> None:
        try:
            self.trust = self._read()
        except CertificateError:  # a file is being renewed just now
            self._seen = []
            self.refresh()
        self.on_change()

    def _read(self) -> Trust:
        trust = Trust(self._settings, over=self.installed)
        self.installed.ca.drop_if_overruled()
        self.installed.crl.drop_if_overruled()
        return trust

    def refresh(self) -> None:
        """Files that are unusable, as they are halfway through a renewal, leave the earlier ones in force."""
        if (seen := self._look()) != self._seen:
            self._seen = seen
            try:
                self.trust = trust = self._read()
            except CertificateError as error:
                self._events.incident(Incident.CERTIFICATE, f"{error}; the earlier TLS files stay in use")
                with contextlib.suppress(CertificateError):  # a revocation does not wait for our own renewal
                    self.trust = Trust(self._settings, self.trust, self.installed)
            else:
                own = f"{trust.name!a}, serial number {trust.own.serial_number:x}"
                self._events.audit("TLS files", f"read anew: certificate {own}; {len(trust.revoked)} revoked")
        now = self._clock.now()
        for what, end in self.trust.ends.items():
            ahead = WARNING if what == "certificate" else 0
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
