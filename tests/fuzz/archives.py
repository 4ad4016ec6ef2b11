"""Archives for the fuzzer to change, with their checksums put right afterwards."""

import io
import re
import tarfile

from dcu.host.update import deb

CONTROL = b"Package: dcu-gateway\nVersion: 1:2.0~rc1-1\nInstalled-Size: 12\nDescription: one\n two\n"
_ZEROS = b"\xfe"


def ar(name, content):
    return b"!<arch>\n" + deb._header("debian-binary", 4) + b"2.0\n" + deb._header(name, len(content)) + content


def tar(files, form=tarfile.USTAR_FORMAT):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", format=form) as archive:
        for name, content in files.items():
            deb.add(archive, name, content)
        end = packed.tell()
    return packed.getvalue()[: end + 2 * tarfile.BLOCKSIZE]


def squeezed(archive):
    """Most of an archive is zeros, on which the fuzzer would waste its changes."""
    return re.sub(rb"\0{16,255}|\xfe", lambda run: _ZEROS + bytes([run[0].count(0)]), archive)


def unsqueezed(data):
    archive = bytearray(re.sub(rb"(?s)\xfe(.)", lambda run: bytes(run[1][0]) or _ZEROS, data))
    for start in range(0, len(archive) - tarfile.BLOCKSIZE + 1, tarfile.BLOCKSIZE):
        if archive[start + 257 : start + 262] == b"ustar":
            archive[start + 148 : start + 156] = b" " * 8
            archive[start + 148 : start + 155] = b"%06o\0" % sum(archive[start : start + tarfile.BLOCKSIZE])
    return bytes(archive)
