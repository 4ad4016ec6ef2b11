"""Reading certificates, revocation lists and private keys from files, and making them."""

import contextlib
import ipaddress
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dcu.files import read_at_most

T = TypeVar("T")

Key = ec.EllipticCurvePrivateKey
PEM = serialization.Encoding.PEM

_MAX_FILE = 4 * 1024 * 1024
_BACKDATED = timedelta(days=1)  # for a peer whose clock is behind
_LONGEST_NAME = 64


class CertificateError(Exception):
    pass


def _read(path: Path) -> bytes:
    try:
        return read_at_most(path, _MAX_FILE)
    except ValueError as error:
        raise CertificateError(f"{path}: {error}") from None


def _read_all(path: Path, label: str, what: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]) -> list[T]:
    raw = _read(path)
    blocks = re.findall(f"-----BEGIN {label}-----[^-]*-----END {label}-----".encode(), raw)
    try:
        if len(blocks) != raw.count(f"-----BEGIN {label}-----".encode()):
            raise ValueError
        return list(map(pem, blocks)) or [der(raw)]
    except (ValueError, x509.InvalidVersion):
        raise CertificateError(f"{path}: this is not a whole {what}") from None


def read_certificates(path: Path) -> list[x509.Certificate]:
    return _read_all(path, "CERTIFICATE", "certificate", x509.load_pem_x509_certificate, x509.load_der_x509_certificate)


def read_revocations(path: Path) -> list[x509.CertificateRevocationList]:
    return _read_all(path, "X509 CRL", "revocation list", x509.load_pem_x509_crl, x509.load_der_x509_crl)


def read_request(path: Path) -> x509.CertificateSigningRequest:
    request = _read_all(path, "CERTIFICATE REQUEST", "signing request", x509.load_pem_x509_csr, x509.load_der_x509_csr)[
        0
    ]
    if not request.is_signature_valid:
        raise CertificateError(f"{path}: the request's signature is wrong")
    return request


def read_key(path: Path) -> Key:
    with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := serialization.load_pem_private_key(_read(path), None), Key):
            return key
    raise CertificateError(f"{path}: this is not an elliptic-curve key in PEM without a passphrase")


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
