"""The bundle: a .tgz of a manifest, its signature and the package, in that order.

The reader goes through it once, takes no path from it, and trusts no size until the signature is proven.
"""

import contextlib
import gzip
import hashlib
import json
import logging
import os
import re
import tarfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from dcu.config import update
from dcu.config.update import UpdateSettings
from dcu.host.update import deb, signing, versions

log = logging.getLogger(__name__)

FORMAT = "dcu-gateway bundle 1"
MANIFEST, SIGNATURE, PACKAGE = "manifest.json", "manifest.sig", "package.deb"

_MOST_MANIFEST = 4096
_SIGNATURE_SIZE = 64
_MOST_PADDING = 64 * 1024
_CHUNK = 64 * 1024


class Rejected(Exception):
    """Its words quote nothing from the bundle that has not been checked."""


class Unsuitable(Rejected):
    """Not a bundle, or not one for this unit."""


class Unproven(Rejected):
    """Damaged, or not signed with a trusted key."""


class Manifest(NamedTuple):
    model: str
    version: str
    size: int
    sha256: str

    def encode(self) -> bytes:
        return json.dumps({"format": FORMAT, **self._asdict()}, indent=2).encode() + b"\n"

    @classmethod
    def decode(cls, raw: bytes) -> "Manifest":
        with contextlib.suppress(ValueError, RecursionError):
            match json.loads(raw):
                case {"format": str(given)} if given != FORMAT:
                    raise Unsuitable("the bundle is of a format that this version does not know")
                case {"format": str(), "model": str(model), "version": str(version), "size": int(size)} as rest:
                    if not isinstance(checksum := rest.get("sha256"), str) or not checksum:
                        raise Unproven("the manifest has no checksum")
                    if versions.is_valid(version) and size > 0 and re.fullmatch("[0-9a-fA-F]{64}", checksum):
                        return cls(update.model(model), version, size, checksum.lower())
        raise Unsuitable("the bundle's manifest is malformed")


class Reader:
    """Raises Rejected and OSError."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._gzip = zlib.decompressobj(16 + zlib.MAX_WBITS)
        if (start := file.read(2)) != b"\x1f\x8b":
            raise Unsuitable("this is not an update bundle: it is no .tgz")
        self._gzip.decompress(start)
        if (size := self._next(MANIFEST)) is None or size > _MOST_MANIFEST:
            raise Unsuitable(f"this is not an update bundle: it does not begin with {MANIFEST}")
        self._signed = b"".join(self._member(size))
        self.manifest = Manifest.decode(self._signed)
        if self._next(SIGNATURE) != _SIGNATURE_SIZE:
            raise Unproven("the bundle has no signature")
        self._signature = b"".join(self._member(_SIGNATURE_SIZE))

    def require_model(self, model: str) -> None:
        if self.manifest.model != model:
            raise Unsuitable(f"the bundle is for the model {self.manifest.model}, and this is {model}")

    def signer(self, keys: Iterable[Ed25519PublicKey]) -> Ed25519PublicKey:
        for key in keys:
            with contextlib.suppress(InvalidSignature):
                key.verify(self._signature, self._signed)
                return key
        raise Unproven("the bundle is not signed with a trusted key, or was changed afterwards")

    def save_package(self, target: Path, limit: int) -> deb.Control:
        """Reads to the end. The package is on disk by then, and is what the manifest says."""
        manifest, digest = self.manifest, hashlib.sha256()
        if manifest.size > limit:
            raise Unsuitable(f"the package is larger than the limit of {limit} bytes")
        if self._next(PACKAGE) != manifest.size:
            raise Unproven("the package is missing, or not of the size that the manifest gives")
        with target.open("wb") as file:
            for chunk in self._member(manifest.size):
                digest.update(chunk)
                file.write(chunk)
            file.flush()
            os.fsync(file.fileno())
        if digest.hexdigest() != manifest.sha256:
            raise Unproven("the package does not have the checksum that the manifest gives")
        if any(self._read(_MOST_PADDING)) or self._read(1) or self._gzip.unused_data or self._file.read(1):
            raise Unsuitable("the bundle holds more than its three files")
        if (control := _control(target)).version != manifest.version:
            raise Unsuitable(f"the package is not of version {manifest.version}, as the manifest says")
        return control

    def _next(self, name: str) -> int | None:
        """The size of the next member, if that is a plain file of this name."""
        try:
            member = tarfile.TarInfo.frombuf(self._read(tarfile.BLOCKSIZE), "ascii", "replace")
        except (tarfile.HeaderError, ValueError):
            return None
        is_plain = member.type in (tarfile.REGTYPE, tarfile.AREGTYPE) and member.size >= 0
        return member.size if is_plain and member.name.removeprefix("./") == name else None

    def _member(self, size: int) -> Iterator[bytes]:
        for done in range(0, size, _CHUNK):
            if len(chunk := self._read(wanted := min(_CHUNK, size - done))) < wanted:
                raise Unproven("the bundle is cut short")
            yield chunk
        self._read(-size % tarfile.BLOCKSIZE)

    def _read(self, size: int) -> bytes:
        """Fewer bytes only at a proper end."""
        plain = b""
        while len(plain) < size and not self._gzip.eof:
            packed = self._gzip.unconsumed_tail or self._file.read(_CHUNK)
            try:
                plain += (more := self._gzip.decompress(packed, size - len(plain)))
            except zlib.error:
                raise Unproven("the bundle is damaged: its compression or CRC is wrong") from None
            if not (packed or more or self._gzip.eof):
                raise Unproven("the bundle is cut short")
        return plain


def _control(package: Path) -> deb.Control:
    try:
        control = deb.control(package)
    except ValueError as error:
        raise Unsuitable(str(error)) from None
    if control.package != deb.PACKAGE:
        raise Unsuitable(f"the package is not {deb.PACKAGE}")
    if not versions.is_valid(control.version):
        raise Unsuitable("the package has no valid version")
    return control


def trusted_keys(files: Sequence[Path]) -> list[Ed25519PublicKey]:
    """A file that is no key is passed over while there are others, or it would bar every update. Raises Unproven."""
    keys, problems = [], []
    for path in files:
        try:
            keys += signing.read_public(path)
        except ValueError as error:
            problems.append(str(error))
    if not keys:
        advice = "put a .pub in the folder that update.keys names, by default update-keys beside the configuration"
        raise Unproven(f"no signing key is trusted: {problems[0] if problems else advice}")
    for problem in problems:
        log.warning("%s", problem)
    return keys


def accept(bundle: Path, package: Path, rules: UpdateSettings, key_files: Sequence[Path], installed: str) -> Manifest:
    """Every check that comes before an installation. Writes the package. Raises Rejected and OSError."""
    with bundle.open("rb") as file:
        reader = Reader(file)
        manifest = reader.manifest
        reader.require_model(rules.model)
        reader.signer(trusted_keys(key_files))
        if versions.is_older(manifest.version, installed) and not rules.allow_older:
            raise Unsuitable(f"version {manifest.version} is older than {installed}, and update.allow_older is off")
        reader.save_package(package, rules.limit)
    return manifest


def describe(package: Path, model: str) -> Manifest:
    """Raises Unsuitable and OSError."""
    version = _control(package).version
    with package.open("rb") as file:
        return Manifest(model, version, package.stat().st_size, hashlib.file_digest(file, "sha256").hexdigest())


def write(target: BinaryIO, manifest: Manifest, package: bytes, key: Ed25519PrivateKey) -> None:
    """The same input gives the same bytes."""
    with (
        gzip.GzipFile("", "wb", fileobj=target, mtime=0) as packed,
        tarfile.open(fileobj=packed, mode="w", format=tarfile.USTAR_FORMAT) as archive,
    ):
        deb.add(archive, MANIFEST, manifest.encode())
        deb.add(archive, SIGNATURE, key.sign(manifest.encode()))
        deb.add(archive, PACKAGE, package)
