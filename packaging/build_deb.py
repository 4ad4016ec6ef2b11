"""Builds the Debian package. It needs only Python and dpkg-deb, and no root."""

import argparse
import email.utils
import gzip
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

NAME = "dcu-gateway"
HERE = Path(__file__).resolve().parent
SOURCE = HERE.parent

_LIBRARY = "usr/lib/python3/dist-packages"
_SCRIPTS = "postinst", "prerm", "postrm"
_VERSION_LINE = re.compile(r'(?m)^__version__ = "(.*)"$')
_NOBODY = f"The {NAME} project <nobody@{NAME}.invalid>"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--version", type=_version, help="instead of the one in dcu/__init__.py")
    parser.add_argument("--output", type=Path, default=SOURCE / "dist", metavar="DIR")
    options = parser.parse_args()
    if not shutil.which("dpkg-deb"):
        sys.exit("the package is built with dpkg-deb, which is not installed; it comes with dpkg")
    version = options.version or _VERSION_LINE.findall((SOURCE / "dcu/__init__.py").read_text())[0]
    try:
        print(build(version, options.output))
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        sys.exit(f"cannot build the package: {error}")


def _version(text: str) -> str:
    if not re.fullmatch(r"[0-9][0-9A-Za-z.+~]{0,31}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no version; write it like 1.2.3 or 1.2.3~rc1")
    return text


def build(version: str, output: Path) -> Path:
    """The same source, version and time give the same bytes."""
    made, target = _time(), output / f"{NAME}_{version}_all.deb"
    files = dict(_contents(version, made))
    files |= {f"DEBIAN/{name}": content for name, content in _control_files(files, version)}
    output.mkdir(parents=True, exist_ok=True)
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder, NAME)
        for name, content in files.items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_bytes(content)
            (tree / name).chmod(0o755 if content.startswith(b"#!") else 0o644)
        for path in (tree, *tree.rglob("*")):
            os.utime(path, (made, made))
        command = ["dpkg-deb", "--root-owner-group", "-Zxz", "--build", str(tree), str(target)]
        subprocess.run(command, env=os.environ | {"SOURCE_DATE_EPOCH": str(made)}, stdout=subprocess.PIPE, check=True)
    return target


def _time() -> int:
    """That of the last commit, where there is one."""
    given = os.environ.get("SOURCE_DATE_EPOCH")
    if not given and shutil.which("git"):
        last = ["git", "-C", str(SOURCE), "log", "-1", "--format=%ct"]
        given = subprocess.run(last, capture_output=True, text=True, check=False).stdout
    return int(given or time.time())


def _maintainer() -> str:
    address = os.environ.get("DEBEMAIL")
    if not address or "<" in address:
        return address or _NOBODY
    return f"{os.environ.get('DEBFULLNAME', f'The {NAME} project')} <{address}>"


def _contents(version: str, made: int) -> Iterator[tuple[str, bytes]]:
    documents = f"usr/share/doc/{NAME}"
    for folder, pattern, place in (
        (SOURCE / "dcu", "**/*.py", f"{_LIBRARY}/dcu"),
        (SOURCE / "dcu", "py.typed", f"{_LIBRARY}/dcu"),
        (SOURCE / "plc", "**/*.py", f"{_LIBRARY}/plc"),
        (SOURCE / "plc", "py.typed", f"{_LIBRARY}/plc"),
        (SOURCE / "webui", "**/*.py", f"{_LIBRARY}/webui"),
        (SOURCE / "webui", "py.typed", f"{_LIBRARY}/webui"),
        (SOURCE / "webui", "templates/**/*.*", f"{_LIBRARY}/webui"),
        (SOURCE / "webui", "static/**/*.*", f"{_LIBRARY}/webui"),
        (SOURCE / "config", "**/*.toml", f"{_LIBRARY}/dcu/shipped"),
        (SOURCE, "README.md", documents),
        (SOURCE, "docs/*.md", documents),
        (HERE / "debian", "copyright", documents),
        (HERE, "dcu", "usr/bin"),
        (HERE, "dcu.toml", f"etc/{NAME}"),
        (HERE, "*.rules", "lib/udev/rules.d"),
        (HERE / "systemd", f"{NAME}*", "lib/systemd/system"),
        (HERE / "update", "*.service", "lib/systemd/system"),
    ):
        for path in sorted(folder.glob(pattern)):
            content = path.read_bytes()
            if path == SOURCE / "dcu/__init__.py":
                content = _VERSION_LINE.sub(f'__version__ = "{version}"', content.decode()).encode()
            yield f"{place}/{path.relative_to(folder)}", content
    changelog = (
        f"{NAME} ({version}) unstable; urgency=medium\n\n  * Version {version}. The changes are in the source's"
        f" commit history.\n\n -- {_maintainer()}  {email.utils.formatdate(made).replace('-0000', '+0000')}\n"
    )
    yield f"{documents}/changelog.gz", gzip.compress(changelog.encode(), 9, mtime=0)
    yield "usr/share/man/man1/dcu.1.gz", gzip.compress((HERE / "dcu.1").read_bytes(), 9, mtime=0)


def _control_files(files: dict[str, bytes], version: str) -> Iterator[tuple[str, bytes]]:
    conffiles = [name for name in files if name.startswith("etc/")]
    size = sum(len(content) // 1024 + 1 for content in files.values())
    control = (HERE / "debian/control").read_text().format(version=version, maintainer=_maintainer(), size=size)
    sums = {name: hashlib.md5(files[name], usedforsecurity=False).hexdigest() for name in sorted(files)}
    yield "control", control.encode()
    yield "conffiles", "".join(f"/{name}\n" for name in conffiles).encode()
    yield "md5sums", "".join(f"{md5}  {name}\n" for name, md5 in sums.items() if name not in conffiles).encode()
    for name in _SCRIPTS:
        yield name, (HERE / "debian" / name).read_bytes()


if __name__ == "__main__":
    main()
