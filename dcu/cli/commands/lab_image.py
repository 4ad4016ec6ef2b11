"""dcu lab image: firmware for the simulated meters."""

import argparse
from pathlib import Path

from dcu.cli.common import CommandError, Commands, Exit, checked, whole_number
from dcu.files import write_whole
from dcu.lab import flash, images


@checked
def _version(text: str) -> bytes:
    if not (0 < len(text.strip()) <= images.LONGEST_VERSION and text.isascii() and text.isprintable()):
        raise ValueError(f"must be 1 to {images.LONGEST_VERSION} ASCII characters, not {text!a}")
    return text.strip().encode()


def register(verbs: Commands) -> None:
    image = verbs.add_parser("image", help="make a firmware image for the simulated meters")
    image.add_argument("file", type=Path, metavar="FILE")
    image.add_argument("--version", type=_version, default="2.0", help="what the meters then report (%(default)s)")
    sizes = whole_number(images.SMALLEST, flash.CAPACITY)
    image.add_argument("--size", type=sizes, default=16384, metavar="BYTES", help="(%(default)s)")
    image.add_argument("--corrupt", action="store_true", help="flip one bit, so that verification fails")
    image.set_defaults(run=_make)


async def _make(options: argparse.Namespace) -> None:
    try:
        write_whole(options.file, images.make(options.version, options.size, corrupt=options.corrupt))
    except OSError as error:
        raise CommandError(f"cannot write {options.file}: {error.strerror}", Exit.USAGE) from None
    print(f"{options.file}: version {options.version.decode()}, {options.size} bytes" + ", corrupt" * options.corrupt)
