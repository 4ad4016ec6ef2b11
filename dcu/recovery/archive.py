"""The format of a backup: a header, and then records, encrypted in chunks. docs/backup.md describes it."""

import hmac
import itertools
import secrets
import struct
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

MAGIC = b"DCUBACKUP\n"
FORMAT = 1

_HEADER = struct.Struct(f">{len(MAGIC)}sBBBB16s")
_COST = 15, 8, 3  # scrypt's log2 N, r and p: 32 MiB
_MOST_MEMORY, _MOST_PASSES = 64 * 1024 * 1024, 16
_KEY_SIZE, _CHECK_SIZE, _TAG_SIZE = 32, 16, 16
_CHUNK = 64 * 1024
_LONGEST_RECORD = 32 * 1024 * 1024
_LENGTH, _WHOLE, _REAL = struct.Struct(">I"), struct.Struct(">q"), struct.Struct(">d")
_DAMAGED = "it is damaged or cut short; copy it again, or take another backup"


class BackupError(Exception):
    """Its words say what to do."""


def _keys(passphrase: str, header: bytes) -> tuple[AESGCM, bytes]:
    """The cipher, and a value that tells a wrong passphrase from a damaged file."""
    _, _, log_n, r, p, salt = _HEADER.unpack(header)
    if not (0 < log_n < 16 * r and 128 * r << log_n <= _MOST_MEMORY and 0 < p <= _MOST_PASSES):
        raise BackupError(_DAMAGED)
    typed = unicodedata.normalize("NFKC", passphrase).encode(errors="surrogateescape")
    derived = Scrypt(salt, _KEY_SIZE + _CHECK_SIZE, 1 << log_n, r, p).derive(typed)
    return AESGCM(derived[:_KEY_SIZE]), derived[_KEY_SIZE:]


def _nonce(number: int, is_last: bool) -> bytes:
    return number.to_bytes(11) + bytes([is_last])


def seal(records: Iterable[Sequence[object]], passphrase: str) -> Iterator[bytes]:
    """Only the last chunk is short, and it may be empty."""
    header = _HEADER.pack(MAGIC, FORMAT, *_COST, secrets.token_bytes(16))
    cipher, check = _keys(passphrase, header)
    yield header + check
    waiting, numbers = bytearray(), itertools.count()
    for record in records:
        encoded = b"".join(map(_encode, record))
        if len(encoded) > _LONGEST_RECORD:
            raise BackupError(f"a file or a row has more than {_LONGEST_RECORD >> 20} MB")
        waiting += _LENGTH.pack(len(encoded)) + encoded
        while len(waiting) >= _CHUNK:
            yield cipher.encrypt(_nonce(next(numbers), False), bytes(waiting[:_CHUNK]), header)
            del waiting[:_CHUNK]
    yield cipher.encrypt(_nonce(next(numbers), True), bytes(waiting), header)


def unseal(source: IO[bytes], passphrase: str) -> Iterator[list[Any]]:
    """Each record is genuine, and if they end without an error, none is missing. Raises BackupError and OSError."""
    waiting = bytearray()
    for chunk in _chunks(source, passphrase):
        waiting += chunk
        while len(waiting) >= _LENGTH.size:
            if (end := _LENGTH.size + _LENGTH.unpack_from(waiting)[0]) > _LENGTH.size + _LONGEST_RECORD:
                raise BackupError(_DAMAGED)
            if end > len(waiting):
                break
            yield _decode(bytes(waiting[_LENGTH.size : end]))
            del waiting[:end]
    if waiting:
        raise BackupError(_DAMAGED)


def _chunks(source: IO[bytes], passphrase: str) -> Iterator[bytes]:
    header, stated = source.read(_HEADER.size), source.read(_CHECK_SIZE)
    if not header.startswith(MAGIC):
        raise BackupError("this is not a backup of dcu-gateway, or it was copied as text")
    if len(stated) < _CHECK_SIZE:
        raise BackupError(_DAMAGED)
    if header[len(MAGIC)] != FORMAT:
        raise BackupError(f"it has format {header[len(MAGIC)]}; install the version of dcu-gateway that made it")
    cipher, check = _keys(passphrase, header)
    if not hmac.compare_digest(check, stated):
        raise BackupError("the passphrase is wrong")
    for number in itertools.count():
        sealed = source.read(_CHUNK + _TAG_SIZE)
        is_last = len(sealed) < _CHUNK + _TAG_SIZE
        try:
            yield cipher.decrypt(_nonce(number, is_last), sealed, header)
        except InvalidTag:
            raise BackupError(_DAMAGED) from None
        if is_last:
            return


def _encode(value: object) -> bytes:
    if isinstance(value, int):
        return b"i" + _WHOLE.pack(value)
    if isinstance(value, bytes):
        return b"b" + _LENGTH.pack(len(value)) + value
    if isinstance(value, str):
        return b"t" + _encode(value.encode())[1:]
    return b"r" + _REAL.pack(value) if isinstance(value, float) else b"n"


def _decode(record: bytes) -> list[Any]:
    values: list[Any] = []
    at = 0
    try:
        while at < len(record):
            tag, at = record[at : at + 1], at + 1
            if tag in b"ir":
                values += (_WHOLE if tag == b"i" else _REAL).unpack_from(record, at)
                at += _WHOLE.size
            elif tag in b"bt":
                start = at + _LENGTH.size
                at = start + _LENGTH.unpack_from(record, at)[0]
                values.append(record[start:at] if tag == b"b" else record[start:at].decode())
            elif tag == b"n":
                values.append(None)
            else:
                raise ValueError
        if at > len(record):
            raise ValueError
    except (ValueError, struct.error):
        raise BackupError(_DAMAGED) from None
    return values
