"""Slow hashes of the web users' passwords."""

import asyncio
import hashlib
import hmac
import secrets
import unicodedata

SHORTEST, LONGEST = 10, 128
COST = 2**15, 8, 3
"""scrypt's N, r and p. It takes 32 MiB: glibc gives back a block so large, and would keep a smaller one."""

_MOST_MEMORY = 64 * 1024 * 1024


def vet(password: str, user: str) -> None:
    """Raises ValueError."""
    password = password.strip()
    if not SHORTEST <= len(password) <= LONGEST:
        raise ValueError(f"a password has {SHORTEST} to {LONGEST} characters; a few words make a good one")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in password):
        raise ValueError("a password is one line, with no control characters")
    if len(set(password)) < 4 or password.lower() == user:
        raise ValueError("this password is too easy to guess")


async def hashed(password: str) -> str:
    salt, cost = secrets.token_bytes(16), COST
    return "$".join(["scrypt", *map(str, cost), salt.hex(), await asyncio.to_thread(_scrypt, password, salt, *cost)])


async def matches(password: str, stored: str | None) -> bool:
    """It takes as long when nothing is stored."""
    if stored is None:
        await hashed(password)
        return False
    _, n, r, p, salt, digest = stored.split("$")
    found = await asyncio.to_thread(_scrypt, password, bytes.fromhex(salt), int(n), int(r), int(p))
    return hmac.compare_digest(found, digest)


def _scrypt(password: str, salt: bytes, n: int, r: int, p: int) -> str:
    """Keyboards differ in how they spell an accent, and a phone's adds a space."""
    spelled = unicodedata.normalize("NFKC", password.strip()).encode(errors="replace")
    return hashlib.scrypt(spelled, salt=salt, n=n, r=r, p=p, maxmem=_MOST_MEMORY, dklen=32).hex()
