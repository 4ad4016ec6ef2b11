"""dcu bundle: making and checking update bundles. bundle_install.py has the verbs that talk to a daemon."""

import argparse
import contextlib
import getpass
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dcu import __version__
from dcu.cli.commands import bundle_install
from dcu.cli.common import CommandError, Commands, Exit, checked, print_table
from dcu.config import settings, update
from dcu.config.host import Mode
from dcu.config.values import MEGABYTE
from dcu.files import read_at_most, write_whole
from dcu.host.update import bundle, signing
from dcu.host.update.bundle import Manifest
from dcu.lab.bundles import samples

PASSPHRASE = "DCU_BUNDLE_PASSPHRASE"

_LARGEST = update.MOST_MEGABYTES * MEGABYTE


def register(commands: Commands) -> None:
    parser = commands.add_parser("bundle", help="build, check and install signed updates of the concentrator")
    verbs = parser.add_subparsers(required=True, metavar="VERB")

    keygen = verbs.add_parser("keygen", help="make a signing key, and beside it the .pub that units are to trust")
    keygen.add_argument("key", type=Path, metavar="FILE", help="such as signing.key; keep it off the units")
    keygen.add_argument("--encrypt", action="store_true", help=f"with a passphrase, typed or in {PASSPHRASE}")
    keygen.set_defaults(run=_keygen)

    build = verbs.add_parser("build", help="make a signed bundle of a package")
    build.add_argument("package", type=Path, metavar="DEB")
    build.add_argument("--key", type=Path, required=True, metavar="FILE", help="the signing key")
    build.add_argument("--model", type=checked(update.model), default=update.DEFAULT_MODEL, help="(%(default)s)")
    build.add_argument("--output", "-o", type=Path, metavar="FILE", help="(dcu-gateway_VERSION_MODEL.tgz)")
    build.set_defaults(run=_build)

    inspect = verbs.add_parser("inspect", help="show what a bundle holds, and check all but its signature")
    inspect.set_defaults(run=_inspect, key=None, config=None)
    verify = verbs.add_parser("verify", help="check a bundle and its signature")
    trust = verify.add_mutually_exclusive_group(required=True)
    trust.add_argument("--key", type=Path, action="append", metavar="FILE", help="a public key, or a folder of them")
    trust.add_argument("--config", type=Path, metavar="FILE", help="by the keys, model and limit of this unit")
    verify.set_defaults(run=_inspect)
    for verb in (inspect, verify):
        verb.add_argument("bundle", type=Path, metavar="BUNDLE")

    bundle_install.register(verbs)

    tries = verbs.add_parser("samples", help="write good and bad bundles for the demo, and have it trust their key")
    tries.add_argument("folder", type=Path, metavar="DIR")
    tries.add_argument("--config", type=Path, required=True, metavar="FILE", help="the demo's dcu.toml")
    tries.set_defaults(run=_samples)


@contextlib.contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except bundle.Rejected as error:
        raise CommandError(f"{path}: {error}") from None
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}", Exit.USAGE) from None


def _passphrase(*prompts: str) -> bytes:
    if given := os.environ.get(PASSPHRASE):
        return os.fsencode(given)
    if not sys.stdin.isatty():
        raise CommandError(f"the key needs a passphrase; put it in {PASSPHRASE}", Exit.USAGE)
    try:
        typed = {getpass.getpass(prompt) for prompt in prompts}
    except EOFError:
        typed = {""}
    if len(typed) > 1 or "" in typed:
        raise CommandError("the passphrases differ" if len(typed) > 1 else "the passphrase is empty", Exit.USAGE)
    return os.fsencode(typed.pop())


async def _keygen(options: argparse.Namespace) -> None:
    private, key = options.key, Ed25519PrivateKey.generate()
    if private.suffix == ".pub" or not private.name:
        raise CommandError("name the private key's file, such as signing.key", Exit.USAGE)
    public = private.with_suffix(".pub")
    for path in (private, public):
        if os.path.lexists(path):
            raise CommandError(f"{path} is there already, and units may depend on it; choose another name", Exit.USAGE)
    passphrase = _passphrase("Passphrase: ", "Again: ") if options.encrypt else None
    with _about(private):
        write_whole(private, signing.private_bytes(key, passphrase), private=True)
        write_whole(public, signing.public_bytes(key.public_key()))
    print(f"{private} signs bundles: whoever has it can run anything as root on your units")
    print(f"{public}, key {signing.fingerprint(key.public_key())}, goes to /etc/dcu-gateway/update-keys/ on each unit")


async def _build(options: argparse.Namespace) -> None:
    with _about(options.package):
        manifest = bundle.describe(options.package, options.model)
    try:
        try:
            key = signing.read_private(options.key, None)
        except signing.NeedsPassphrase:
            key = signing.read_private(options.key, _passphrase("Passphrase: "))
    except ValueError as error:
        raise CommandError(str(error), Exit.USAGE) from None
    try:
        package = read_at_most(options.package, _LARGEST)
    except ValueError as error:
        raise CommandError(f"{options.package}: {error}", Exit.USAGE) from None
    output = options.output or Path(f"dcu-gateway_{manifest.version.rpartition(':')[2]}_{manifest.model}.tgz")
    with _about(output):
        if output.exists() and (output.samefile(options.key) or output.samefile(options.package)):
            raise CommandError(f"{output} would be overwritten; choose another --output", Exit.USAGE)
        bundle.write(packed := io.BytesIO(), manifest, package, key)
        write_whole(output, packed.getvalue())
    _show(output, manifest, f"made with key {signing.fingerprint(key.public_key())}")


async def _inspect(options: argparse.Namespace) -> None:
    rules = settings.load(options.config).update if options.config else None
    places = rules.keys if rules else options.key
    signature = "not checked; dcu bundle verify does that"
    with _about(options.bundle), options.bundle.open("rb") as file, tempfile.TemporaryDirectory() as scratch:
        reader = bundle.Reader(file)
        if rules:
            reader.require_model(rules.model)
        if places is not None:
            keys = bundle.trusted_keys(signing.key_files(places) or options.key or [])
            signature = f"good, by key {signing.fingerprint(reader.signer(keys))}"
        reader.save_package(Path(scratch, bundle.PACKAGE), rules.limit if rules else _LARGEST)
    _show(options.bundle, reader.manifest, signature)


def _show(path: Path, manifest: Manifest, signature: str) -> None:
    print(path)
    print(f"  model      {manifest.model}")
    print(f"  version    {manifest.version}")
    print(f"  package    {manifest.size} bytes, SHA-256 {manifest.sha256}")
    print(f"  signature  {signature}")


async def _samples(options: argparse.Namespace) -> None:
    config, key = settings.load(options.config), Ed25519PrivateKey.generate()
    if config.host.mode is not Mode.SANDBOX or not config.update.keys:
        raise CommandError(f'the samples are for a sandbox: {config.path} needs host.mode = "sandbox"', Exit.USAGE)
    made = samples(key, config.update.model, __version__)
    with _about(keys := config.update.keys[0]):
        keys.mkdir(exist_ok=True)
        write_whole(keys / "samples.pub", signing.public_bytes(key.public_key()))
    with _about(options.folder):
        options.folder.mkdir(parents=True, exist_ok=True)
        for name, (_, content) in made.items():
            write_whole(options.folder / name, content)
    print_table(["FILE", "WHAT"], [[options.folder / name, what] for name, (what, _) in made.items()])
    print(f"\nTry: dcu bundle install --config {options.config} {options.folder / 'newer.tgz'}")
