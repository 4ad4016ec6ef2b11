"""Reading and writing the format of deb(5). Nothing here unpacks a file."""

import contextlib
import io
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

PACKAGE = "dcu-gateway"

_MAGIC = b"!<arch>\n"
_HEADER = 60
_MOST_CONTROL = 4 * 1024 * 1024
_MOST_PARTS = 8
_CHUNK = 64 * 1024


class Control(NamedTuple):
    package: str
    version: str
    installed_size: int
    """In bytes; 0 if the package does not say."""


def fields(text: str) -> dict[str, str]:
    """Of a control paragraph. A value keeps its continuation lines."""
    return {name: value.strip(" \t") for name, value in re.findall(r"(?m)^([\w-]+):(.*(?:\n[ \t].*)*)", text)}


def control(path: Path) -> Control:
    """Raises ValueError and OSError."""
    for name, content in files(path, "control", _MOST_CONTROL):
        if name == "control":
            given = {key.lower(): value for key, value in fields(content.decode(errors="replace")).items()}
            size = given.get("installed-size", "")
            kibibytes = int(size) if re.fullmatch("[0-9]{1,12}", size) else 0
            return Control(given.get("package", ""), given.get("version", ""), kibibytes * 1024)
    raise ValueError("the package has no control file")


def files(path: Path, part: str, limit: int) -> Iterator[tuple[str, bytes]]:
    """The regular files of the "control" or "data" part, which may hold `limit` bytes. Raises ValueError, OSError."""
    with path.open("rb") as file:
        name, size = _find(file, f"{part}.tar")
        packed = file.read(min(size, limit))
    damaged = ValueError(f"the package's {part} part is damaged")
    try:
        if name.endswith(".gz"):
            packed = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(packed, limit)
        elif name.endswith(".xz"):
            packed = lzma.LZMADecompressor(memlimit=128 * 1024 * 1024).decompress(packed, limit)
        elif not name.endswith(".tar"):
            raise ValueError("the package's compression is not supported; build it with dpkg-deb -Zxz")
    except (zlib.error, lzma.LZMAError):
        raise damaged from None
    if len(packed) >= limit:
        raise ValueError(f"the package's {part} part is larger than {limit} bytes")
    try:
        yield from _regular_files(packed)
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):  # tarfile trusts its headers
        raise damaged from None


def _regular_files(packed: bytes) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(fileobj=io.BytesIO(packed), mode="r:") as archive:
        reached = 0
        for member in archive:
            if member.offset < reached:  # a negative size would lead round in a circle
                raise tarfile.ReadError
            reached = member.offset + 1
            if member.isreg() and not member.issparse() and (file := archive.extractfile(member)):
                if not 0 <= member.size <= len(packed):
                    raise tarfile.ReadError
                reached = member.offset_data + member.size
                yield member.name.removeprefix("./"), file.read()


def _find(file: BinaryIO, prefix: str) -> tuple[str, int]:
    if file.read(len(_MAGIC)) == _MAGIC:
        for _ in range(_MOST_PARTS):
            header = file.read(_HEADER)
            if not header.endswith(b"`\n") or not header[48:58].strip().isdigit():
                break
            name, size = header[:16].decode("latin-1").rstrip(" /"), int(header[48:58])
            if name.startswith(prefix):
                return name, size
            file.seek(size + size % 2, os.SEEK_CUR)
    raise ValueError("this is not a Debian package")


def add(archive: tarfile.TarFile, name: str, content: bytes, mode: int = 0o644) -> None:
    member = tarfile.TarInfo(name)
    member.size, member.mode = len(content), mode
    archive.addfile(member, io.BytesIO(content))


def write(path: Path, control_files: Mapping[str, bytes], fill: Callable[[tarfile.TarFile], None]) -> None:
    """`fill` adds what is to be installed. The package is on disk when this returns. Raises OSError."""
    with path.open("wb") as file:
        file.write(_MAGIC + _header("debian-binary", 4) + b"2.0\n")
        with _part(file, "control.tar.gz") as archive:
            for name, content in control_files.items():
                add(archive, f"./{name}", content, 0o755 if content.startswith(b"#!") else 0o644)
        with _part(file, "data.tar.gz") as archive:
            fill(archive)
        file.flush()
        os.fsync(file.fileno())


def _header(name: str, size: int) -> bytes:
    return f"{name:16}{0:<12}{0:<6}{0:<6}{100644:<8}{size:<10}`\n".encode()


@contextlib.contextmanager
def _part(file: BinaryIO, name: str) -> Iterator[tarfile.TarFile]:
    start = file.tell()
    file.write(_header(name, 0))
    with tarfile.open(fileobj=file, mode="w|gz", bufsize=_CHUNK, format=tarfile.GNU_FORMAT) as archive:
        yield archive
    size = file.tell() - start - _HEADER
    file.seek(start)
    file.write(_header(name, size))
    file.seek(0, os.SEEK_END)
    file.write(b"\n" * (size % 2))
