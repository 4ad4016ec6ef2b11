"""Certificates, and the keys that updates are signed with."""

import contextlib
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from dcu.config.host import Mode
from dcu.doctor.findings import Finding, Level, Patient, ok, problem, quoted, warning
from dcu.host.system import Refused
from dcu.host.update import intake, signing
from dcu.security.certificates import (
    CertificateError,
    common_name,
    moment,
    parse_certificates,
    parse_revocations,
    read_certificates,
)
from dcu.security.installed import DCSAP_CAS, DCSAP_LISTS, DCSAP_OWN, WEB_OWN, read_installed
from dcu.security.tls import WARNING, Trust
from dcu.store.database import StoreError


def certificates(patient: Patient) -> Iterator[Finding]:
    settings, now = patient.settings, patient.clock.now()
    files, installed = [settings.update.ca, settings.firmware.ca], _installed(patient)
    if tls := settings.dcsap.tls:
        try:
            lists = Trust(tls).lists
        except CertificateError as error:
            yield problem(str(error), "put a certificate, its key and the CA in place; see dcu tls request --help")
        else:
            files[:0] = (
                path for name, path in ((DCSAP_OWN, tls.certificate), (DCSAP_CAS, tls.ca)) if name not in installed
            )
            pem = installed.get(DCSAP_LISTS)
            for each in parse_revocations(pem, DCSAP_LISTS) if pem else lists:
                if (end := moment(each, "next_update")) is not None and end < now:
                    what = f"the revocation list of {common_name(each.issuer)} is out of date since {_day(end)}"
                    yield warning(what, "install a newer one in the web UI" if pem else f"put a newer one in {tls.crl}")
    if settings.web and settings.web.certificate_and_key and WEB_OWN not in installed:
        files.append(settings.web.certificate_and_key[0])
    for name in (name for name in installed if name != DCSAP_LISTS):
        chain = parse_certificates(installed[name], name)
        yield from _validity(chain, f"the installed {name}", now, is_ours=name != DCSAP_CAS)
    for path in dict.fromkeys(filter(None, files)):
        try:
            yield from _validity(
                read_certificates(path), path, now, is_ours=tls is not None and path == tls.certificate
            )
        except (CertificateError, ValueError) as error:
            yield problem(str(error), f"put a whole certificate in {path}")


def _installed(patient: Patient) -> dict[str, bytes]:
    """What outranks the files. The check of the database says why that cannot be read."""
    settings, files = patient.settings, dict[str, list[Path]]()
    if tls := settings.dcsap.tls:
        files = {DCSAP_OWN: [tls.certificate, tls.key], DCSAP_CAS: [tls.ca], DCSAP_LISTS: [tls.crl] if tls.crl else []}
    if (web := settings.web) and not web.plain_http:
        files[WEB_OWN] = list(web.certificate_and_key or [web.own_certificate] * 2)
    with contextlib.suppress(StoreError), patient.reading() as reader:
        return {name: pem for name in files if (pem := read_installed(reader, name, files[name]))}
    return {}


def _validity(chain: list[x509.Certificate], source: object, now: float, *, is_ours: bool) -> Iterator[Finding]:
    """Our own chain lasts as long as its first to end, and a list of CAs is of some use until its last does."""
    spans = [
        (moment(each, "not_valid_after") or 0, moment(each, "not_valid_before") or 0, common_name(each.subject))
        for each in chain
    ]
    end, start, name = min(spans) if is_ours else max(spans)
    what = f"{name!a} in {source}"
    if now < start:
        yield problem(f"{what} is not valid before {_day(start)}", "set this unit's clock right")
    elif now > end:
        yield problem(f"{what} has expired on {_day(end)}", "renew it, or set this unit's clock right")
    elif end - now < WARNING:
        yield warning(f"{what} expires on {_day(end)}", "renew it")
    else:
        yield ok(f"{what} is valid until {_day(end)}")


def _day(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%F}"


def update_keys(patient: Patient) -> Iterator[Finding]:
    settings = patient.settings
    if settings.host.mode is Mode.OFF:
        yield Finding(Level.SKIPPED, "with host.mode off, no update is installed")
        return
    files = signing.key_files(settings.update.keys)
    for path in files:
        try:
            yield ok(f"{path} is trusted: {', '.join(map(signing.fingerprint, signing.read_public(path)))}")
        except ValueError as error:
            yield warning(str(error), "replace it with a .pub from dcu bundle keygen, or remove it")
    if not files:
        where = settings.update.keys[0] if settings.update.keys else "a folder that update.keys names"
        yield warning("no key is trusted, so every update is refused", f"put a .pub of dcu bundle keygen in {where}")
    for path in [settings.path.absolute(), *files] if settings.host.mode is Mode.HELPER else []:
        try:
            intake.require_ours(path, patient.system.root)
        except Refused as refusal:
            yield problem(str(refusal), f"chown root and chmod go-w {quoted(path)}, and the folders above it")
