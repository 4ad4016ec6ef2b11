"""Reading files as people save them, and writing so that a power cut leaves the old file or the new one."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_at_most(path: Path, limit: int) -> bytes:
    """Raises ValueError."""
    try:
        with path.open("rb") as file:
            # A read takes all the memory that it may need, so a large limit is only asked for if the file is as large.
            raw = file.read(expected := min(os.fstat(file.fileno()).st_size, limit) + 1)
            if len(raw) == expected:
                raw += file.read(limit + 1 - expected)
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}") from None
    if len(raw) > limit:
        raise ValueError(f"larger than {limit} bytes, so this is the wrong file")
    return raw


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """With any byte-order mark and any line ends. Raises ValueError."""
    unmarked = "utf-16-le" if raw[1:4:2] == b"\0\0" else "utf-16-be" if raw[:4:2] == b"\0\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding.upper()}; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("this is not UTF-8 text; save the file as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def write_whole(path: Path, content: bytes, *, private: bool = False) -> None:
    """A private file is never readable by others, not even for a moment. Raises OSError."""
    _replace(path, [content], 0o600 if private else 0o644)


def write_streamed(path: Path, parts: Iterable[bytes]) -> None:
    """Like `write_whole` for a private file, but of any size, and also on a medium without modes. Raises OSError."""
    _replace(path, parts, None)


def _replace(path: Path, parts: Iterable[bytes], mode: int | None) -> None:
    descriptor, draft = tempfile.mkstemp(prefix=f".{path.name[:50]}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(parts)
            file.flush()
            if mode is not None:
                os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Makes the names in it last through a power cut. Raises OSError."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
