"""dcu tls: the concentrator's key and signing request, and a certificate authority for the lab."""

import argparse
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from dcu.cli.common import CommandError, Commands, Exit, add_verb, whole_number
from dcu.files import write_whole
from dcu.security import certificates
from dcu.security.certificates import PEM, Authority, CertificateError, key_bytes

_CA_DAYS = 3650
_DAYS = 730


def register(commands: Commands) -> None:
    tls = commands.add_parser("tls", help="make keys and certificates for DCSAP over TLS")
    verbs = tls.add_subparsers(required=True, metavar="VERB")

    def add(name: str, command: Callable[[argparse.Namespace], None], summary: str) -> argparse.ArgumentParser:
        parser = add_verb(verbs, name, summary)
        parser.add_argument("--dir", type=Path, default=Path("tls"), help="where the files are (%(default)s)")
        parser.set_defaults(run=partial(_run, command))
        return parser

    request = add("request", _request, "write dcu.csr for your CA to sign, and dcu.key unless there is one")
    request.add_argument("name", metavar="NAME", help="the Common Name: the unit's serial number or domain name")
    request.add_argument("--host", action="append", default=[], help="an address or name that clients connect to")

    add("test-ca", lambda options: _authority(options.dir), "make ca.pem, ca.key and crl.pem, for labs only")

    sign = add("sign", _sign, "have the test CA sign a concentrator's request; the certificate goes beside it")
    sign.add_argument("request", type=Path, metavar="CSR")

    client = add("client", _client, "have the test CA make NAME.pem, a head-end's certificate with its key")
    client.add_argument("name", metavar="NAME")
    client.add_argument("--read-only", action="store_true", help="in permission group 3")

    for parser in (sign, client):
        parser.add_argument("--days", type=whole_number(1, _CA_DAYS), default=_DAYS, help="valid for (%(default)s)")

    revoke = add("revoke", _revoke, "put a certificate on the test CA's crl.pem")
    revoke.add_argument("certificate", type=Path, metavar="FILE")


async def _run(command: Callable[[argparse.Namespace], None], options: argparse.Namespace) -> None:
    try:
        command(options)
    except CertificateError as error:
        raise CommandError(str(error), Exit.USAGE) from None


def _write(path: Path, content: bytes, *, private: bool = False) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, content, private=private)
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None
    print(f"wrote {path}")


def _request(options: argparse.Namespace) -> None:
    path, hosts = options.dir / "dcu.key", certificates.hosts_with(options.name, options.host)
    key = certificates.read_key(path) if path.exists() else certificates.new_key()
    request = certificates.signing_request(key, options.name, hosts)
    if not path.exists():
        _write(path, key_bytes(key), private=True)
    _write(options.dir / "dcu.csr", request.public_bytes(PEM))


def _authority(folder: Path) -> None:
    for name in ("ca.pem", "ca.key", "crl.pem"):
        if (folder / name).exists():
            raise CommandError(f"{folder / name} is there already; choose another --dir", Exit.USAGE)
    authority = Authority.create("dcu-gateway test CA", _now(), _CA_DAYS)
    _write(folder / "ca.key", key_bytes(authority.key), private=True)
    _write(folder / "ca.pem", authority.certificate.public_bytes(PEM))
    _write(folder / "crl.pem", authority.revoke([], _now(), _CA_DAYS).public_bytes(PEM))


def _load(folder: Path) -> Authority:
    if not (folder / "ca.key").exists():
        raise CommandError(f"there is no test CA in {folder}; make one with: dcu tls test-ca", Exit.USAGE)
    return Authority(certificates.read_key(folder / "ca.key"), certificates.read_certificates(folder / "ca.pem")[0])


def _sign(options: argparse.Namespace) -> None:
    request, path = certificates.read_request(options.request), options.request.with_suffix(".pem")
    if path in (options.request, options.dir / "ca.pem", options.dir / "crl.pem"):
        raise CommandError(f"the certificate would replace {path}; rename the request, as in dcu.csr", Exit.USAGE)
    _write(path, _load(options.dir).sign(request, _now(), options.days, server=True).public_bytes(PEM))


def _client(options: argparse.Namespace) -> None:
    key, path = certificates.new_key(), options.dir / f"{options.name}.pem"
    if "/" in options.name or "\\" in options.name:
        raise CommandError("the name must have no slash or backslash; --read-only sets the group", Exit.USAGE)
    request = certificates.signing_request(key, options.name + "\\3" * options.read_only)
    if path.exists() or options.name == "dcu":
        raise CommandError(f"{path} is taken; choose another name", Exit.USAGE)
    certificate = _load(options.dir).sign(request, _now(), options.days, server=False)
    _write(path, certificate.public_bytes(PEM) + key_bytes(key), private=True)


def _revoke(options: argparse.Namespace) -> None:
    authority, path = _load(options.dir), options.dir / "crl.pem"
    certificate = certificates.read_certificates(options.certificate)[0]
    if certificate.issuer != authority.certificate.subject:
        raise CommandError(f"{options.certificate} is not from the test CA in {options.dir}", Exit.USAGE)
    numbers = [entry.serial_number for entry in certificates.read_revocations(path)[0]]
    _write(path, authority.revoke([*numbers, certificate.serial_number], _now(), _CA_DAYS).public_bytes(PEM))


def _now() -> datetime:
    return datetime.now(UTC)
