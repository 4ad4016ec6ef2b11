"""The web UI: whether it listens, and whether anybody can log in."""

import contextlib

from dcu.doctor.findings import NO_ANSWER, Finding, Level, Patient, ok, problem, quoted, warning
from dcu.security.accounts import Book
from dcu.store.database import StoreError


async def web(patient: Patient) -> list[Finding]:
    return [*await _listener(patient), _users(patient)] if patient.settings.web else []


async def _listener(patient: Patient) -> list[Finding]:
    """The check of the daemon says why there is no answer."""
    settings, status = patient.settings, None
    with contextlib.suppress(*NO_ANSWER):
        status = await patient.ask("web status")
    if not (status and settings.web):
        return []
    if not status["on"]:
        return [Finding(Level.SKIPPED, "it is switched off; dcu host services web=1 switches it on")]
    if status["problem"]:
        return [problem(status["problem"], "free the port, or correct web.listen")]
    found = [ok(f"it listens at {settings.web.url(settings.web.listen._replace(port=status['port']))}")]
    if status["fingerprint"]:
        found.append(ok(f"its certificate has the SHA-256 fingerprint {status['fingerprint']}"))
    if status["certificate_problem"]:
        found.append(problem(status["certificate_problem"], "put a certificate and its key in place"))
    return found


def _users(patient: Patient) -> Finding:
    if patient.database.exists():
        try:
            with patient.reading() as reader:
                book = Book.read(reader)
        except StoreError:
            return Finding(Level.SKIPPED, "the users cannot be read")
        if book.has_administrator:
            return ok(f"it has an administrator; users: {len(book.users)}, API tokens: {len(book.tokens)}")
    return warning("it has no administrator", f"dcu user add NAME --config {quoted(patient.settings.path)}")
