"""Scalers and units: a register's value is its number times ten to the scaler."""

from decimal import Decimal
from typing import NamedTuple

from dcu.dlms.cosem import ClassId
from dcu.dlms.data import NUMBERS, Data, enum, i8, structure

NO_UNIT = 255
SYMBOLS = {
    1: "a", 2: "mo", 3: "wk", 4: "d", 5: "h", 6: "min", 7: "s", 8: "°", 9: "°C", 11: "m", 12: "m/s", 13: "m³",
    14: "m³", 15: "m³/h", 16: "m³/h", 17: "m³/d", 18: "m³/d", 19: "l", 20: "kg", 23: "Pa", 24: "bar", 25: "J",
    26: "J/h", 27: "W", 28: "VA", 29: "var", 30: "Wh", 31: "VAh", 32: "varh", 33: "A", 34: "C", 35: "V", 38: "Ω",
    44: "Hz", 45: "1/Wh", 46: "1/varh", 47: "1/VAh", 48: "V²h", 49: "A²h", 52: "K", 56: "%", 57: "Ah", 70: "dBm",
    71: "dBµV", 72: "dB", 254: "", NO_UNIT: "",
}  # fmt: skip

_SCALER_ATTRIBUTES: dict[tuple[int, int], int] = {
    (ClassId.REGISTER, 2): 3,
    (ClassId.EXTENDED_REGISTER, 2): 3,
    (ClassId.DEMAND_REGISTER, 2): 4,
    (ClassId.DEMAND_REGISTER, 3): 4,
}


def scaler_attribute(class_id: int, attribute: int) -> int | None:
    """The attribute of the same object that holds this attribute's scaler and unit, if there is one."""
    return _SCALER_ATTRIBUTES.get((class_id, attribute))


class ScalerUnit(NamedTuple):
    scaler: int
    unit: int

    @classmethod
    def of(cls, symbol: str, scaler: int = 0) -> "ScalerUnit":
        return cls(scaler, next(number for number, known in SYMBOLS.items() if known == symbol) if symbol else NO_UNIT)

    @classmethod
    def from_data(cls, data: Data) -> "ScalerUnit":
        scaler, unit = data.as_fields(2)
        return cls(scaler.as_int(-128, 127), unit.as_int(0, 255))

    def to_data(self) -> Data:
        return structure(i8(self.scaler), enum(self.unit))

    @property
    def symbol(self) -> str:
        return SYMBOLS.get(self.unit, f"unit {self.unit}")

    def apply(self, data: Data) -> Decimal | None:
        """The exact scaled value, or None if `data` is not a number."""
        return Decimal(str(data.value)).scaleb(self.scaler) if data.type in NUMBERS else None
