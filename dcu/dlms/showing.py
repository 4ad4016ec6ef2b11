"""Values as people and scripts read them."""

import contextlib
import math
from datetime import timedelta, timezone
from decimal import Decimal

from dcu.dlms.data import ARRAYS, CONTAINERS, Data, Type, printable
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DateTime
from dcu.dlms.units import ScalerUnit


def is_date_time(data: Data) -> bool:
    """Whether an octet string looks like a date-time; the encoding does not say."""
    if data.type is not Type.OCTETS or len(data.value) != 12:
        return False
    stamp = DateTime.decode(data.value)
    return stamp.year is None or (1970 <= stamp.year < 2200 and 1 <= (stamp.month or 1) <= 12)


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


def json_number(number: Decimal | None, data: Data) -> object:
    """The scaled number if there is one, or else the value as it is."""
    if number is None or not number.is_finite():
        return plain(data)
    return int(number) if number == number.to_integral_value() else float(number)


def scaled_for_json(data: Data, scaler: ScalerUnit | None) -> object:
    return json_number(scaler.apply(data) if scaler else None, data)


def scaled_text(data: Data, scaler: ScalerUnit | None) -> str:
    """A number comes with its unit."""
    if scaler and (number := scaler.apply(data)) is not None:
        return f"{number:f} {scaler.symbol}".strip()
    return text(data)


def column_title(obis: Obis, attribute: int, unit: str) -> str:
    name = str(obis).removesuffix(".255").removeprefix("1-0:")
    return name + (f"/{attribute}" if attribute != 2 else "") + (f" [{unit}]" if unit else "")
