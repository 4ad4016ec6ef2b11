"""The bundle's reader, against bundles from other tools and against anything else."""

import gzip
import hashlib
import io
import itertools
import json
import lzma
import shutil
import subprocess
import tarfile
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcu.config.update import UpdateSettings
from dcu.host.update import bundle, deb, signing, versions
from dcu.host.update.bundle import Rejected, Unproven, Unsuitable
from dcu.host.update.stand_in import write_package
from tests.support.updates import KEY, NEWER, OTHER_KEY, bundle_of, trust

RULES = UpdateSettings("generic", (), None, False, 1024 * 1024, 60)
TAR = gzip.decompress(bundle_of())
GOOD = gzip.compress(TAR, mtime=0)
with tarfile.open(fileobj=io.BytesIO(TAR)) as _archive:
    MANIFEST, SIGNATURE, PACKAGE = [(member.name, _archive.extractfile(member).read()) for member in _archive]


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {programs}")


@pytest.fixture(scope="module")
def accept(tmp_path_factory):
    trust(folder := tmp_path_factory.mktemp("bundle"))

    def accept(content):
        (folder / "in").write_bytes(content)
        try:
            manifest = bundle.accept(folder / "in", folder / "out", RULES, [folder / "update-keys/release.pub"], "1")
        finally:
            assert {path.name for path in folder.iterdir()} <= {"in", "out", "update-keys"}
        return manifest.version, (folder / "out").read_bytes()

    return accept


def packed(*members):
    """A member is a name, its content, and perhaps other fields of its header."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz", compresslevel=1) as archive:
        for name, content, *more in members:
            member = tarfile.TarInfo(name)
            for field, value in {"size": len(content), **dict(*more)}.items():
                setattr(member, field, value)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def signed(package=PACKAGE[1], key=KEY, **changes):
    fields = json.loads(MANIFEST[1]) | {"size": len(package), "sha256": hashlib.sha256(package).hexdigest()} | changes
    manifest = json.dumps({name: value for name, value in fields.items() if value is not None}).encode()
    return [(MANIFEST[0], manifest), (SIGNATURE[0], key.sign(manifest)), (PACKAGE[0], package)]


FLAWS = {
    "empty": (b"", Unsuitable, "no .tgz"),
    "a bare package": (PACKAGE[1], Unsuitable, "no .tgz"),
    "packed zeros": (gzip.compress(bytes(10**6)), Unsuitable, "does not begin with"),
    "another order": (packed(PACKAGE, MANIFEST, SIGNATURE), Unsuitable, "does not begin with"),
    "unsigned": (packed(MANIFEST, PACKAGE), Unproven, "no signature"),
    "another key": (packed(*signed(key=OTHER_KEY)), Unproven, "not signed with a trusted key"),
    "a changed manifest": (packed(signed(version="99")[0], SIGNATURE, PACKAGE), Unproven, "changed afterwards"),
    "a changed package": (packed(MANIFEST, SIGNATURE, (PACKAGE[0], PACKAGE[1][::-1])), Unproven, "checksum"),
    "no checksum": (packed(*signed(sha256=None)), Unproven, "no checksum"),
    "no package": (packed(MANIFEST, SIGNATURE), Unproven, "missing"),
    "a path": (packed(MANIFEST, SIGNATURE, ("../package.deb", PACKAGE[1])), Unproven, "missing"),
    "a link": (packed(MANIFEST, SIGNATURE, (*PACKAGE, {"type": tarfile.SYMTYPE, "linkname": "in"})), Unproven, "miss"),
    "a second package": (packed(MANIFEST, SIGNATURE, PACKAGE, PACKAGE), Unsuitable, "more than its three"),
    "a second archive": (GOOD + GOOD, Unsuitable, "more than its three"),
    "a later format": (packed(*signed(format="dcu-gateway bundle 2")), Unsuitable, "format"),
    "deep nesting": (packed((MANIFEST[0], b"[" * 4000)), Unsuitable, "malformed"),
    "an escape in the model": (packed(*signed(model="\x1b[2J")), Unsuitable, "malformed"),
    "an option for a version": (packed(*signed(version="--force")), Unsuitable, "malformed"),
    "too large": (packed(*signed(size=RULES.limit + 1)), Unsuitable, "larger than the limit"),
    "mislabelled": (packed(*signed(version="99")), Unsuitable, "not of version 99"),
    "no Debian package": (packed(*signed(b"text")), Unsuitable, "not a Debian package"),
    "zstd": (packed(*signed(PACKAGE[1].replace(b"control.tar.gz ", b"control.tar.zst"))), Unsuitable, "-Zxz"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_named(accept, flaw):
    content, kind, words = FLAWS[flaw]
    with pytest.raises(kind, match=words):
        accept(content)


def test_another_package_is_refused_even_if_signed(accept, tmp_path):
    write_package(tmp_path / "other.deb", NEWER, {}, name="openssh-server")
    with pytest.raises(Unsuitable, match="is not dcu-gateway"):
        accept(packed(*signed((tmp_path / "other.deb").read_bytes())))


def test_bombs_take_little_memory(accept):
    zeros = bytes(16 * 1024 * 1024)
    control = lzma.compress(zeros, preset=0)
    bombs = [
        packed((MANIFEST[0], zeros)),
        packed(("././@PaxHeader", zeros, {"type": tarfile.XHDTYPE})),
        packed(MANIFEST, SIGNATURE, (PACKAGE[0], zeros)),
        gzip.compress(TAR + zeros, 1),
        packed(*signed(b"!<arch>\n" + f"{'control.tar.xz':48}{len(control):<10}`\n".encode() + control)),
    ]
    tracemalloc.start()
    try:
        for bomb in bombs:
            with pytest.raises(Rejected):
                accept(bomb)
        assert tracemalloc.get_traced_memory()[1] < 10 * 1024 * 1024
    finally:
        tracemalloc.stop()


def edits(size):
    return st.lists(st.tuples(st.integers(0, size), st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=3)


def edited(content, changes):
    for place, removed, added in changes:
        content = content[:place] + added + content[place + removed :]
    return content


@given(
    edits(len(GOOD)).map(lambda changes: edited(GOOD, changes))
    | edits(len(TAR.rstrip(b"\0"))).map(lambda changes: gzip.compress(edited(TAR, changes)))
    | st.lists(st.sampled_from([MANIFEST, SIGNATURE, PACKAGE, ("/x", b"x")]), max_size=5).map(lambda m: packed(*m))
)
def test_whatever_is_changed_only_the_signed_package_comes_out(accept, content):
    try:
        assert accept(content) == (NEWER, PACKAGE[1])
    except Rejected as error:
        assert str(error).isprintable()


@settings(max_examples=50)
@given(st.integers(0, len(GOOD) - 1))
def test_no_bundle_that_is_cut_short_passes(accept, size):
    with pytest.raises(Rejected):
        accept(GOOD[:size])


VALUES = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("0a.-: \n", max_size=5) | st.lists(st.integers())
)


@settings(max_examples=50)
@given(st.sampled_from(["format", "model", "version", "size", "sha256"]), VALUES)
def test_no_signed_nonsense_in_the_manifest_passes(accept, field, value):
    with pytest.raises(Rejected):
        accept(packed(*signed(**{field: value})))


@settings(max_examples=50)
@given(edits(len(PACKAGE[1])))
def test_a_signed_but_damaged_package_is_read_or_refused(accept, changes):
    try:
        assert accept(packed(*signed(edited(PACKAGE[1], changes))))[0] == NEWER
    except Rejected as error:
        assert str(error).isprintable()


@needs("dpkg-deb", "openssl", "tar")
@pytest.mark.parametrize(("compression", "form"), [("xz", "ustar"), ("gzip", "gnu"), ("none", "ustar")])
def test_a_bundle_made_by_hand_as_the_manual_says(tmp_path, compression, form):
    def shell(line):
        subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True, umask=0o022)

    shell("mkdir -p tree/DEBIAN")
    control = "Package: dcu-gateway\nVersion: 1:2.0~rc1-3\nInstalled-Size: 7\nArchitecture: all\nDescription: a\n"
    (tmp_path / "tree/DEBIAN/control").write_text(control + " Version: 9\n")
    shell(f"dpkg-deb -Z{compression} --build tree package.deb")
    manifest = signed((tmp_path / "package.deb").read_bytes(), version="1:2.0~rc1-3", note="unknown")[0][1]
    (tmp_path / "manifest.json").write_bytes(manifest.decode().encode("utf-8-sig"))
    shell("openssl genpkey -algorithm ed25519 -out signing.key")
    shell("openssl pkey -in signing.key -pubout -out signing.pub")
    shell("openssl pkeyutl -sign -rawin -inkey signing.key -in manifest.json -out manifest.sig")
    shell(f"tar --format={form} -czf bundle.tgz manifest.json ./manifest.sig package.deb")

    bundle.accept(tmp_path / "bundle.tgz", tmp_path / "out", RULES, [tmp_path / "signing.pub"], "3.0")
    assert deb.control(tmp_path / "out") == ("dcu-gateway", "1:2.0~rc1-3", 7 * 1024)


@needs("dpkg")
def test_versions_are_ordered_as_by_dpkg():
    known = "0.9 0.10 1~~ 1~~a 1~ 1 1.0~rc1 1.0 1.00 1.0-0 1.0-1~bpo 1.0-1 1.0-1-1 1.0a 1.0+b1 1.0. 1.0.0 0:2 1:0.1"
    ordered = known.split()
    assert all(map(versions.is_valid, ordered))
    for pair in [*itertools.pairwise(ordered), *zip(ordered, ordered[3:], strict=False)]:
        for one, other in (pair, pair[::-1]):
            is_older = subprocess.run(["dpkg", "--compare-versions", one, "lt", other], check=False).returncode == 0
            assert versions.is_older(one, other) == is_older, (one, other)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_as_people_save_them(tmp_path, encoding):
    both = (signing.public_bytes(KEY.public_key()) + signing.public_bytes(OTHER_KEY.public_key())).decode()
    (tmp_path / "keys.PEM").write_bytes(f"Our keys\n{both}".replace("\n", " \r\n  ").encode(encoding))
    (tmp_path / "junk.pub").write_text("ssh-ed25519 AAAA")
    (tmp_path / "withdrawn.pub.old").write_text(both)
    keys = bundle.trusted_keys(signing.key_files([tmp_path, tmp_path / "not there"]))
    assert list(map(signing.fingerprint, keys)) == [signing.fingerprint(k.public_key()) for k in (KEY, OTHER_KEY)]
    with pytest.raises(Unproven, match=r"junk\.pub: this is not an Ed25519 public key"):
        bundle.trusted_keys([tmp_path / "junk.pub"])
