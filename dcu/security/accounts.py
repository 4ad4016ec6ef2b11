"""The users of the web UI, their API tokens, and the rules for logging in."""

import asyncio
import hashlib
import re
import secrets
from collections.abc import Callable
from enum import StrEnum, auto
from typing import Any, NamedTuple

from dcu.clock import Clock
from dcu.control import Declined
from dcu.events.log import EventLog
from dcu.security import passwords
from dcu.store import values
from dcu.store.database import Database, Reader

MOST_USERS, MOST_TOKENS = 64, 16
"""The tokens are counted for each user."""

_STORED_AS = "web accounts"


class Role(StrEnum):
    READER = auto()
    OPERATOR = auto()
    ADMINISTRATOR = auto()

    def covers(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


class User(NamedTuple):
    name: str
    role: Role
    password_hash: str
    stamp: str
    """New with every change, which ends the sessions that began before it."""


class Token(NamedTuple):
    user: str
    name: str
    role: Role
    digest: str
    created: int

    def describe(self) -> dict[str, Any]:
        return {"user": self.user, "name": self.name, "role": self.role, "created": self.created}


class Rules(NamedTuple):
    failures: int = 5
    lock_minutes: int = 5
    idle_minutes: int = 15
    sessions: int = 8


RANGES = {"failures": (1, 100), "lock_minutes": (1, 1440), "idle_minutes": (1, 1440), "sessions": (1, 64)}


class Book(NamedTuple):
    users: dict[str, User]
    tokens: list[Token]
    rules: Rules

    @classmethod
    def read(cls, reader: Reader) -> "Book":
        users, tokens, rules = values.get(reader, _STORED_AS, [[], [], []])
        return cls(
            {name: User(name, Role(role), *rest) for name, role, *rest in users},
            [Token(user, name, Role(role), *rest) for user, name, role, *rest in tokens],
            Rules(*rules),
        )

    @property
    def has_administrator(self) -> bool:
        return any(user.role is Role.ADMINISTRATOR for user in self.users.values())

    def user(self, name: str) -> User:
        """Raises ValueError."""
        if (name := spelled(name)) not in self.users:
            raise ValueError(f"there is no user {name[:40]!a}")
        return self.users[name]

    def without(self, name: str) -> "Book":
        users = {other: user for other, user in self.users.items() if other != name}
        return Book(users, [token for token in self.tokens if token.user != name], self.rules)

    def with_user(self, user: User) -> "Book":
        rest = self.without(user.name)
        return rest._replace(users=rest.users | {user.name: user._replace(stamp=secrets.token_hex(8))})


def spelled(name: str) -> str:
    """A phone begins a word with a capital, and ends it with a space."""
    return name.strip().lower()


class Accounts:
    """Changes are audited, and hold once they are on disk. They raise ValueError, and Declined if the disk fails."""

    def __init__(self, database: Database, events: EventLog, clock: Clock) -> None:
        self._database = database
        self._events = events
        self._clock = clock
        self._changing = asyncio.Lock()
        self.hashing = asyncio.Lock()
        """One hash at a time leaves a core and the memory to the meters."""
        self.book = Book.read(database)

    async def add(self, name: str, role: Role, password: str, who: str) -> None:
        def change(book: Book) -> Book:
            if name in book.users:
                raise ValueError(f"there is a user {name} already")
            if len(book.users) >= MOST_USERS:
                raise ValueError(f"there are {MOST_USERS} users already; remove one")
            return book.with_user(User(name, role, digest, ""))

        name = _name(name, "user")
        digest = await self._hash(password, name)
        await self._change(change, who, f"web user {name} is added as {role}")

    async def set_password(self, name: str, password: str, who: str) -> None:
        name = self.book.user(name).name
        digest = await self._hash(password, name)
        what = f"web user {name} has a new password"
        await self._change(lambda book: book.with_user(book.user(name)._replace(password_hash=digest)), who, what)

    async def set_role(self, name: str, role: Role, who: str) -> None:
        if (user := self.book.user(name)).role is not role:
            what = f"web user {user.name}: {user.role} -> {role}"
            await self._change(lambda book: book.with_user(book.user(name)._replace(role=role)), who, what)

    async def remove(self, name: str, who: str) -> None:
        what = f"web user {self.book.user(name).name} is removed"
        await self._change(lambda book: book.without(book.user(name).name), who, what)

    async def add_token(self, user: str, name: str, role: Role | None, who: str) -> str:
        """Gives the secret, which is kept nowhere. The role is the user's unless a lesser one is named."""

        def change(book: Book) -> Book:
            names = [other.name for other in book.tokens if other.user == owner.name]
            if book.user(user) != owner:
                raise ValueError(f"{owner.name} has just been changed; try again")
            if token.name in names:
                raise ValueError(f"{owner.name} has a token {token.name} already")
            if len(names) >= MOST_TOKENS:
                raise ValueError(f"{owner.name} has {MOST_TOKENS} tokens already; revoke one")
            return book._replace(tokens=[*book.tokens, token])

        owner, secret = self.book.user(user), f"dcu_{secrets.token_urlsafe(32)}"
        token = Token(owner.name, _name(name, "token"), role or owner.role, _digest(secret), int(self._clock.now()))
        if not owner.role.covers(token.role):
            raise ValueError(f"a token cannot do more than its user, and {owner.name} has the role {owner.role}")
        await self._change(change, who, f"token {token.name} of web user {owner.name} is made, as {token.role}")
        return secret

    async def revoke_token(self, user: str, name: str, who: str) -> None:
        def change(book: Book) -> Book:
            kept = [token for token in book.tokens if (token.user, token.name) != (user, name)]
            if kept == book.tokens:
                raise ValueError(f"{user} has no token {name[:40]!a}")
            return book._replace(tokens=kept)

        user, name = self.book.user(user).name, spelled(name)
        await self._change(change, who, f"token {name} of web user {user} is revoked")

    def token_for(self, secret: str) -> Token | None:
        """A secret of 256 random bits needs no slow hash."""
        digest = _digest(secret)
        return next((token for token in self.book.tokens if secrets.compare_digest(token.digest, digest)), None)

    async def set_rules(self, rules: Rules, who: str) -> None:
        old, changes = self.book.rules._asdict(), []
        for name, value in rules._asdict().items():
            low, high = RANGES[name]
            if not low <= value <= high:
                raise ValueError(f"{name} must be from {low} to {high}")
            changes += [f"{name} {old[name]} -> {value}"] if value != old[name] else []
        if changes:
            await self._change(lambda book: book._replace(rules=rules), who, f"log-in rules: {', '.join(changes)}")

    async def _hash(self, password: str, name: str) -> str:
        passwords.vet(password, name)
        async with self.hashing:
            return await passwords.hashed(password)

    async def _change(self, derive: Callable[[Book], Book], who: str, what: str) -> None:
        async with self._changing:
            book = derive(self.book)
            if self.book.has_administrator and not book.has_administrator:
                raise ValueError("this is the last administrator; add another first")
            self._events.audit(who, what)
            values.put(self._database, _STORED_AS, _stored(book))
            if not await self._database.flush():
                values.put(self._database, _STORED_AS, _stored(self.book))
                self._events.audit(f"{who}, undone since it could not be stored", what)
                raise Declined(f"the database cannot be written: {self._database.failure}")
            self.book = book


def _stored(book: Book) -> Any:
    return list(book.users.values()), book.tokens, book.rules


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _name(text: str, what: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9._@-]{0,39}", name := spelled(text)):
        raise ValueError(f"a {what}'s name has 1 to 40 of a-z, 0-9 and . _ @ -, and begins with a letter or a digit")
    return name
