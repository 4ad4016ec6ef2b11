"""An update bundle raises only Rejected, in printable words. A package that is accepted is the one that was signed.

An input is a bundle, or the archive inside one, or a manifest and a control file. The target repairs the checksums of
the archive, and signs the manifest.
"""

import gzip
import hashlib
import io
from unittest import mock

from dcu.host.update import bundle
from tests.fuzz import inputs
from tests.fuzz.archives import CONTROL, ar, squeezed, tar, unsqueezed
from tests.support.updates import KEY

_MANIFEST = bundle.Manifest("generic", "1:2.0~rc1-1", 123456, "f" * 64).encode()


def _archive(manifest, control):
    package = ar("control.tar", tar({"control": control}))
    manifest = manifest.replace(b"123456", b"%d" % len(package))
    manifest = manifest.replace(b"f" * 64, hashlib.sha256(package).hexdigest().encode())
    return tar({bundle.MANIFEST: manifest, bundle.SIGNATURE: KEY.sign(manifest), bundle.PACKAGE: package})


def seeds():
    archive = _archive(_MANIFEST, CONTROL)
    return [inputs.joined(_MANIFEST, CONTROL), squeezed(archive), gzip.compress(archive, mtime=0)]


def check(data):
    if not data.startswith(b"\x1f"):
        archive = _archive(*inputs.parts(data, 2)) if len(inputs.parts(data)) > 1 else unsqueezed(data)
        data = gzip.compress(archive, 1, mtime=0)
    with inputs.scratch() as folder, mock.patch("os.fsync", lambda _: None):
        try:
            reader = bundle.Reader(io.BytesIO(data))
            reader.require_model("generic")
            reader.signer([KEY.public_key()])
            control = reader.save_package(folder / "package.deb", 1 << 20)
        except bundle.Rejected as error:
            assert str(error).isprintable()
            return False
        assert bundle.describe(folder / "package.deb", "generic") == reader.manifest
    assert bundle.Manifest.decode(reader.manifest.encode()) == reader.manifest
    return control.version == reader.manifest.version
