"""Readings as people and scripts see them."""

from dcu.api import Reading
from dcu.dlms.showing import json_number, plain, text


def number_or_text(reading: Reading) -> str:
    return text(reading.data) if reading.scaled is None else f"{reading.scaled:f}"


def scaled(reading: Reading) -> object:
    return json_number(reading.scaled, reading.data)


def unit(reading: Reading) -> str:
    return "unscaled" if reading.scaler_missing else reading.unit


def as_json(reading: Reading) -> dict[str, object]:
    entry = {"object": reading.object, "type": reading.data.type.name.lower(), "value": scaled(reading)}
    if reading.scaler is not None or reading.scaler_missing:
        entry |= {"unit": unit(reading), "raw": plain(reading.data), "scaler": reading.scaler}
    return entry
