"""The reader of Debian packages raises only ValueError, and gives no more bytes than its limit.

An input is a package, or else the archive inside one, whose checksums the target repairs.
"""

import contextlib
import gzip
import lzma
import tarfile

from dcu.host.update import deb, versions
from tests.fuzz import inputs
from tests.fuzz.archives import CONTROL, ar, squeezed, tar, unsqueezed

_LIMIT = 64 * 1024


def seeds():
    yield ar("control.tar.gz", gzip.compress(tar({"./control": CONTROL}), mtime=0))
    yield ar("control.tar.xz", lzma.compress(tar({"./control": CONTROL}), preset=0))
    for form in tarfile.GNU_FORMAT, tarfile.PAX_FORMAT:
        yield squeezed(tar({"./" + "long" * 30: b"x", "./żółw": b"", "./control": CONTROL}, form))


def _read(path, package):
    path.write_bytes(package)
    with contextlib.suppress(ValueError):
        assert sum(len(content) for _, content in deb.files(path, "control", _LIMIT)) <= _LIMIT
    try:
        version = deb.control(path).version
    except ValueError as error:
        assert "package" in str(error), "these are not our words"
        return False
    if versions.is_valid(version):
        assert not versions.is_older(version, version)
        assert not (versions.is_older(version, "1.0-1") and versions.is_older("1.0-1", version))
    return True


def check(data):
    with inputs.scratch() as folder:
        inside = data if data.startswith(b"!<arch>") else ar("control.tar", unsqueezed(data))
        return _read(folder / "package.deb", inside)
