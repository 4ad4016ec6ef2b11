"""What the concentrator calls itself."""

from pathlib import Path
from typing import NamedTuple

from dcu.config.host import HostSettings

_SERIAL_NUMBER = Path("/sys/firmware/devicetree/base/serial-number")


class Identity(NamedTuple):
    device_id: str
    device_id_2: str
    name: str
    """The logical device name."""


def identity(settings: HostSettings, system_title: bytes) -> Identity:
    """By default the first id and the name follow the database to a replacement unit, and the second is the board's."""
    number = system_title[3:].hex().upper()
    return Identity(
        settings.device_id or number, settings.device_id_2 or _serial_number(), settings.device_name or f"DCU{number}"
    )


def _serial_number() -> str:
    try:
        return _SERIAL_NUMBER.read_text("ascii", "ignore").strip("\0 \n")[:48]
    except OSError:
        return ""
