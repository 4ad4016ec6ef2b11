"""Values as people and scripts read them."""

import contextlib
import math
from datetime import timedelta, timezone
from decimal import Decimal

from dcu.api import Reading
from dcu.cli.literals import is_date_time
from dcu.dlms.data import ARRAYS, CONTAINERS, Data, Type, printable
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DateTime


def _time(data: Data) -> str | None:
    """ISO 8601, reading the deviation as the standard has it."""
    if data.type is Type.DATE_TIME or is_date_time(data):
        stamp = DateTime.decode(data.value)
        with contextlib.suppress(ValueError):
            zone = None if stamp.deviation is None else timezone(timedelta(minutes=-stamp.deviation))
            return stamp.local().replace(tzinfo=zone).isoformat(timespec="seconds")
    return None


def plain(data: Data) -> object:
    """For JSON. Bytes become a time, text, or else hex after "hex:"."""
    kind, value = data
    if kind in CONTAINERS:
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        is_text = value.isascii() and value.decode().isprintable() and not value.startswith(b"hex:")
        return _time(data) or (value.decode() if is_text else f"hex:{value.hex()}")
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def text(data: Data) -> str:
    """For a terminal: nothing that a meter sends can act as a control sequence."""
    kind, value = data
    if kind in CONTAINERS:
        inside = ", ".join(map(text, value))
        return f"[{inside}]" if kind in ARRAYS else f"{{{inside}}}"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    shown = str(plain(data))
    return shown if shown.isprintable() else printable(data.as_bytes())


def number_or_text(reading: Reading) -> str:
    return text(reading.data) if reading.scaled is None else f"{reading.scaled:f}"


def json_number(number: Decimal | None, data: Data) -> object:
    """The scaled number if there is one, or else the value as it is."""
    if number is None or not number.is_finite():
        return plain(data)
    return int(number) if number == number.to_integral_value() else float(number)


def scaled(reading: Reading) -> object:
    return json_number(reading.scaled, reading.data)


def column_title(obis: Obis, attribute: int, unit: str) -> str:
    name = str(obis).removesuffix(".255").removeprefix("1-0:")
    return name + (f"/{attribute}" if attribute != 2 else "") + (f" [{unit}]" if unit else "")


def unit(reading: Reading) -> str:
    return "unscaled" if reading.scaler_missing else reading.unit


def as_json(reading: Reading) -> dict[str, object]:
    entry = {"object": reading.object, "type": reading.data.type.name.lower(), "value": scaled(reading)}
    if reading.scaler is not None or reading.scaler_missing:
        entry |= {"unit": unit(reading), "raw": plain(reading.data), "scaler": reading.scaler}
    return entry
