"""Certificates, and the keys that updates are signed with."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from dcu.config.host import Mode
from dcu.config.values import DAY
from dcu.doctor.findings import Finding, Level, Patient, ok, problem, quoted, warning
from dcu.host.system import Refused
from dcu.host.update import intake, signing
from dcu.security.certificates import CertificateError, common_name, moment, read_certificates
from dcu.security.tls import Trust

_WARNING = 30 * DAY


def certificates(patient: Patient) -> Iterator[Finding]:
    settings, now = patient.settings, patient.clock.now()
    files = [settings.update.ca, settings.firmware.ca]
    if tls := settings.dcsap.tls:
        try:
            ends = Trust(tls).ends
        except CertificateError as error:
            yield problem(str(error), "put a certificate, its key and the CA in place; see dcu tls request --help")
        else:
            files[:0] = tls.certificate, tls.ca
            for what, end in ends.items():
                if what != "certificate" and end is not None and end < now:
                    yield warning(f"the {what} is out of date since {_day(end)}", f"put a newer one in {tls.crl}")
    if settings.web and settings.web.certificate_and_key:
        files.append(settings.web.certificate_and_key[0])
    for path in dict.fromkeys(filter(None, files)):
        try:
            yield from _validity(path, now, is_ours=tls is not None and path == tls.certificate)
        except (CertificateError, ValueError) as error:
            yield problem(str(error), f"put a whole certificate in {path}")


def _validity(path: Path, now: float, *, is_ours: bool) -> Iterator[Finding]:
    """Our own chain lasts as long as its first to end, and a list of CAs is of some use until its last does."""
    spans = [
        (moment(each, "not_valid_after") or 0, moment(each, "not_valid_before") or 0, common_name(each.subject))
        for each in read_certificates(path)
    ]
    end, start, name = min(spans) if is_ours else max(spans)
    what = f"{name!a} in {path}"
    if now < start:
        yield problem(f"{what} is not valid before {_day(start)}", "set this unit's clock right")
    elif now > end:
        yield problem(f"{what} has expired on {_day(end)}", "renew it, or set this unit's clock right")
    elif end - now < _WARNING:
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
