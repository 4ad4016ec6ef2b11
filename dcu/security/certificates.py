"""Reading certificates, revocation lists and private keys from files, and making them."""

import base64
import contextlib
import ipaddress
import re
import ssl
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dcu.files import decode_text, read_at_most

T = TypeVar("T")

Key = ec.EllipticCurvePrivateKey
PEM = serialization.Encoding.PEM
DAMAGE = ValueError, TypeError, KeyError, ssl.SSLError, UnsupportedAlgorithm, x509.DuplicateExtension
"""The library parses a field only when it is asked for."""

_MAX_FILE = 4 * 1024 * 1024
_BACKDATED = timedelta(days=1)  # for a peer whose clock is behind
_LONGEST_NAME = 64


class CertificateError(Exception):
    pass


def read_file(path: Path) -> bytes:
    try:
        return read_at_most(path, _MAX_FILE)
    except ValueError as error:
        raise CertificateError(f"{path}: {error}") from None


def _parse_all(raw: bytes, source: object, label: str, what: str, load: Callable[[bytes], T]) -> list[T]:
    """One in DER, or any number in PEM, however an editor or a mail program has saved it."""
    text = raw
    with contextlib.suppress(ValueError):
        text = decode_text(raw).encode()
    blocks = re.findall(f"-----BEGIN {label}-----([^-]*)-----END {label}-----".encode(), text)
    try:
        if len(blocks) != text.count(f"-----BEGIN {label}-----".encode()):
            raise ValueError
        return [load(base64.b64decode(block)) for block in blocks] or [load(raw)]
    except (ValueError, x509.InvalidVersion):
        raise CertificateError(f"{source}: this is not a whole {what}") from None


def parse_certificates(raw: bytes, source: object) -> list[x509.Certificate]:
    return _parse_all(raw, source, "CERTIFICATE", "certificate", x509.load_der_x509_certificate)


def parse_revocations(raw: bytes, source: object) -> list[x509.CertificateRevocationList]:
    return _parse_all(raw, source, "X509 CRL", "revocation list", x509.load_der_x509_crl)


def read_certificates(path: Path) -> list[x509.Certificate]:
    return parse_certificates(read_file(path), path)


def read_revocations(path: Path) -> list[x509.CertificateRevocationList]:
    return parse_revocations(read_file(path), path)


def read_request(path: Path) -> x509.CertificateSigningRequest:
    request = _parse_all(read_file(path), path, "CERTIFICATE REQUEST", "signing request", x509.load_der_x509_csr)[0]
    if not request.is_signature_valid:
        raise CertificateError(f"{path}: the request's signature is wrong")
    return request


def parse_key(raw: bytes, source: object) -> Key:
    with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := serialization.load_pem_private_key(raw, None), Key):
            return key
    raise CertificateError(f"{source}: this is not an elliptic-curve key in PEM without a passphrase")


def read_key(path: Path) -> Key:
    return parse_key(read_file(path), path)


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def key_bytes(key: Key) -> bytes:
    return key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def common_name(name: x509.Name) -> str:
    """Of several, the last is the most specific."""
    return next((str(part.value) for part in name.get_attributes_for_oid(NameOID.COMMON_NAME)[::-1]), "")


def moment(holder: object, name: str) -> float | None:
    """A date of a certificate or a list. The library's spelling changed in its version 42."""
    value: datetime | None = getattr(holder, f"{name}_utc" if hasattr(holder, f"{name}_utc") else name)
    return value.replace(tzinfo=UTC).timestamp() if value else None


def validity(certificate: x509.Certificate) -> tuple[float, float]:
    return moment(certificate, "not_valid_before") or 0, moment(certificate, "not_valid_after") or 0


def fingerprint(certificate: x509.Certificate) -> str:
    """By SHA-256, as browsers and openssl show it."""
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def public_part(holder: Any) -> bytes:
    """Of a certificate or a private key."""
    return bytes(holder.public_key().public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo))


def hosts_of(certificate: x509.Certificate) -> list[str]:
    with contextlib.suppress(x509.ExtensionNotFound, *DAMAGE):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return [str(name.value) for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]
    return []


def hosts_with(name: str, given: Sequence[str]) -> list[str]:
    """Clients look at the Common Name only if there is no other name, so it is repeated among the others."""
    is_host = name.isascii() and name.replace(".", "").replace("-", "").isalnum()
    return list(dict.fromkeys([*[name] * is_host, *given]))


def present(context: ssl.SSLContext, certificate: Path, key: Path) -> list[x509.Certificate]:
    """Gives the chain, ours first."""
    chain = read_certificates(certificate)
    try:
        context.load_cert_chain(certificate, key, password=b"")  # or else OpenSSL asks the terminal
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise CertificateError(f"{key} is not the key of the certificate {certificate}") from None
        raise CertificateError(f"{certificate} and {key} must be strong enough, in PEM, with no passphrase") from None
    except OSError as error:
        raise CertificateError(f"{key}: cannot read it: {error.strerror}") from None
    return chain


def _name(text: str) -> x509.Name:
    if not 0 < len(text.encode()) <= _LONGEST_NAME or not text.isprintable():
        raise CertificateError(f"a Common Name has 1 to {_LONGEST_NAME} bytes of printable text")
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _host(text: str) -> x509.GeneralName:
    with contextlib.suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(text))
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}", text):
        raise CertificateError(f"{text!r} is neither an IP address nor a domain name")
    return x509.DNSName(text)


def signing_request(key: Key, name: str, hosts: Iterable[str] = ()) -> x509.CertificateSigningRequest:
    builder = x509.CertificateSigningRequestBuilder().subject_name(_name(name))
    if names := list(map(_host, hosts)):
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    return builder.sign(key, hashes.SHA256())


class Authority(NamedTuple):
    """A certificate authority for labs and tests."""

    key: Key
    certificate: x509.Certificate

    @classmethod
    def create(cls, name: str, now: datetime, days: int) -> "Authority":
        key = new_key()
        builder = _builder(signing_request(key, name), _name(name), key, now, days, is_authority=True)
        return cls(key, builder.sign(key, hashes.SHA256()))

    def sign(
        self, request: x509.CertificateSigningRequest, now: datetime, days: int, *, server: bool
    ) -> x509.Certificate:
        """A concentrator's certificate does not serve as a client's, so that one unit cannot command another."""
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = _builder(request, self.certificate.subject, self.key, now, days, is_authority=False)
        builder = builder.add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        with contextlib.suppress(x509.ExtensionNotFound):
            hosts = request.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            builder = builder.add_extension(hosts, critical=False)
        return builder.sign(self.key, hashes.SHA256())

    def revoke(self, serial_numbers: Iterable[int], now: datetime, days: int) -> x509.CertificateRevocationList:
        builder = x509.CertificateRevocationListBuilder().issuer_name(self.certificate.subject)
        builder = builder.last_update(now - _BACKDATED).next_update(now + timedelta(days))
        for number in sorted(set(serial_numbers)):
            revoked = x509.RevokedCertificateBuilder().serial_number(number).revocation_date(now).build()
            builder = builder.add_revoked_certificate(revoked)
        return builder.sign(self.key, hashes.SHA256())


def _builder(
    request: x509.CertificateSigningRequest,
    issuer: x509.Name,
    key: Key,
    now: datetime,
    days: int,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(not is_authority, False, False, False, False, is_authority, is_authority, False, False)
    return (
        x509.CertificateBuilder()
        .subject_name(request.subject)
        .issuer_name(issuer)
        .public_key(request.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + timedelta(days))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(request.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
    )
