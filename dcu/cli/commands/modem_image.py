"""dcu modem lab-image: firmware for the modems of the simulated meters."""

import argparse
from pathlib import Path

from dcu.cli.commands.modem_upgrade import identity_text
from dcu.cli.common import CommandError, Commands, add_verb, whole_number
from dcu.files import write_whole
from plc.emulator import prime_image
from plc.emulator.prime_node import AS_DELIVERED
from plc.prime.numbers import LARGEST_IMAGE
from plc.prime.upgrade import Identity


def register(verbs: Commands) -> None:
    image = add_verb(verbs, "lab-image", "make an image for the modems of dcu demo's meters")
    image.add_argument("file", type=Path, metavar="FILE")
    image.add_argument("--version", type=identity_text, required=True)
    image.add_argument("--vendor", type=identity_text, default=AS_DELIVERED.vendor.decode(), help="(%(default)s)")
    image.add_argument("--model", type=identity_text, default=AS_DELIVERED.model.decode(), help="(%(default)s)")
    sizes = whole_number(prime_image.SMALLEST, LARGEST_IMAGE)
    image.add_argument("--size", type=sizes, default=32768, metavar="BYTES", help="(%(default)s)")
    image.add_argument(
        "--signed", action="store_true", help=f"end it with {prime_image.SIGNATURE_SIZE} bytes of signature"
    )
    image.add_argument("--broken", action="store_true", help="a modem that runs it does not come back")
    image.set_defaults(run=_make)


async def _make(options: argparse.Namespace) -> None:
    identity = Identity(options.vendor.encode(), options.model.encode(), options.version.encode())
    image = prime_image.make(prime_image.Contents(identity, not options.broken), options.size, signed=options.signed)
    try:
        write_whole(options.file, image)
    except OSError as error:
        raise CommandError(f"cannot write {options.file}: {error.strerror}") from None
    print(f"{options.file}: {len(image)} bytes, version {options.version} for {options.model} of {options.vendor}")
