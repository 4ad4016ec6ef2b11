"""Logging in and out: lock-out, idle log-out and the cap on sessions. All of it runs by the monotonic clock."""

import asyncio
import hashlib
import logging
import math
import secrets
from dataclasses import dataclass, field
from typing import Any

from dcu.events.log import EventLog, Fate
from dcu.events.reasons import Login, Reason
from dcu.security import passwords
from dcu.security.accounts import Accounts, User, spelled
from webui.errors import Problem

log = logging.getLogger(__name__)

MOST_WAITING, MOST_WAITING_OF_ONE = 8, 2
"""Log-ins that wait for their hash: in all, and from one address."""

_MOST_STRANGERS = 4096
_SWEEP = 30.0


def _now() -> float:
    return asyncio.get_running_loop().time()


@dataclass(eq=False, slots=True)
class Session:
    user: User
    peer: str
    key: str = field(default_factory=lambda: secrets.token_urlsafe(32), repr=False)
    csrf: str = field(default_factory=lambda: secrets.token_urlsafe(32), repr=False)
    active_at: float = field(default_factory=_now)
    news: tuple[str, dict[str, Any]] | None = field(default=None, repr=False)
    """What an action has left for the next page."""

    def touch(self) -> None:
        self.active_at = _now()

    @property
    def idle(self) -> float:
        return _now() - self.active_at


class Sessions:
    def __init__(self, accounts: Accounts, events: EventLog) -> None:
        self._accounts = accounts
        self._events = events
        self._open: list[Session] = []
        self._waiting: list[str] = []
        self._failures: dict[str, tuple[int, float]] = {}
        """How many in a row, and the time of the last, by the user's stamp: a new password lifts a lock."""
        self._strangers: dict[str, tuple[int, float]] = {}
        """The same for names that are nobody's, which must not be told apart, nor crowd the users out."""

    def all(self) -> list[Session]:
        book = self._accounts.book
        for session in list(self._open):
            if book.users.get(session.user.name) != session.user:
                self.end(session, "the account has changed")
            elif session.idle >= 60 * book.rules.idle_minutes:
                self.end(session, "idle")
        return list(self._open)

    def find(self, key: str) -> Session | None:
        given = key.encode(errors="replace")
        return next((session for session in self.all() if secrets.compare_digest(session.key.encode(), given)), None)

    async def run(self) -> None:
        """So that an idle log-out is recorded when it happens."""
        while True:
            await asyncio.sleep(_SWEEP)
            self.all()

    async def log_in(self, name: str, password: str, peer: str, replaced: Session | None = None) -> Session:
        """Raises Problem."""
        user = await self.check(name, password, peer)
        if replaced:
            self.end(replaced, "logged in anew")
        if len(self.all()) >= (most := self._accounts.book.rules.sessions):
            self._record(Login.REFUSED, peer, f"{user.name} (too many sessions)")
            raise Problem(429, f"No more than {most} may be logged in at once. Wait until somebody has logged out.")
        self._record(Login.ACCEPTED, peer, user.name)
        return self.begin(user, peer)

    def begin(self, user: User, peer: str) -> Session:
        self._open.append(session := Session(user, peer))
        return session

    def end(self, session: Session, why: str = "") -> None:
        if session in self._open:
            self._open.remove(session)
            self._record(Login.ENDED, session.peer, f"{session.user.name} (logged out{f': {why}' if why else ''})")

    def end_all_of(self, name: str, who: str) -> None:
        """Raises ValueError."""
        user = self._accounts.book.user(name)
        if theirs := [session for session in self.all() if session.user == user]:
            self._events.audit(who, f"web user {user.name} is logged out")
        for session in theirs:
            self.end(session, "by an administrator")

    def describe(self, user: User) -> dict[str, Any]:
        return {
            "name": user.name,
            "role": user.role,
            "sessions": sum(session.user == user for session in self.all()),
            "locked_seconds": math.ceil(self.locked_for(user.name)),
        }

    async def check(self, name: str, password: str, peer: str) -> User:
        """A wrong password counts towards the lock-out. Raises Problem."""
        if len(self._waiting) >= MOST_WAITING or self._waiting.count(peer) >= MOST_WAITING_OF_ONE:
            raise Problem(429, "Too many log-ins are under way. Try again in a moment.")
        self._waiting.append(peer)
        try:
            async with self._accounts.hashing:
                return await self._check(spelled(name), password, peer)
        finally:
            self._waiting.remove(peer)

    def locked_for(self, name: str) -> float:
        """Seconds."""
        count, left = self._standing(name)
        return left if count >= self._accounts.book.rules.failures else 0

    def unlock(self, name: str, who: str) -> None:
        """Raises ValueError."""
        user = self._accounts.book.user(name)
        if self.locked_for(user.name):
            self._events.audit(who, f"web user {user.name} is unlocked")
        self._failures.pop(user.stamp, None)

    async def _check(self, name: str, password: str, peer: str) -> User:
        user = self._accounts.book.users.get(name)
        shown = name if user else "(unknown user)"  # it may be a password in the wrong field
        if left := self.locked_for(name):
            self._record(Login.LOCKED, peer, shown)
            raise _locked(left)
        table, key = self._tally(name)
        if await passwords.matches(password, user.password_hash if user else None) and user:
            table.pop(key, None)
            return user
        count = self._standing(name)[0] + 1
        table.pop(key, None)
        table[key] = count, _now()
        if len(table) > _MOST_STRANGERS:
            del table[next(iter(table))]
        left = self.locked_for(name)
        self._record(Login.LOCKED if left else Login.REFUSED, peer, shown)
        raise _locked(left) if left else Problem(403, "The name or the password is wrong.")

    def _tally(self, name: str) -> tuple[dict[str, tuple[int, float]], str]:
        if user := self._accounts.book.users.get(name):
            return self._failures, user.stamp
        return self._strangers, hashlib.sha256(name.encode()).hexdigest()

    def _standing(self, name: str) -> tuple[int, float]:
        """Failures are forgotten after the time of a lock."""
        table, key = self._tally(name)
        count, last = table.get(key, (0, 0.0))
        left = last + 60 * self._accounts.book.rules.lock_minutes - _now()
        return (count, left) if left > 0 else (0, 0)

    def _record(self, status: Login, peer: str, text: str) -> None:
        """Failures have a rate of their own, so that no flood of them hides who got in."""
        fate = self._events.record(Reason.LOGIN, status, f"{peer} {text}".encode(), source=status > 0)
        if fate is not Fate.TOO_MANY:
            log.info("log-in %s: %s %s", status.name.lower(), peer, text)


def _locked(seconds: float) -> Problem:
    return Problem(429, f"This name is locked after too many failures. Try again in {math.ceil(seconds / 60)} min.")
