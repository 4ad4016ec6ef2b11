"""Plain names for the commonest OBIS codes."""

from dcu.dlms.obis import Obis
from dcu.dlms.showing import column_title

_DIRECTIONS = {1: "import", 2: "export", 3: "reactive import", 4: "reactive export"}
_DIRECTIONS |= {5 + n: f"reactive Q{numeral}" for n, numeral in enumerate(("I", "II", "III", "IV"))}
_MEASURES = {7: "Power", 8: "Energy", 29: "Period's energy"}
_PRESENT = {11: "Current", 12: "Voltage", 13: "Power factor", 14: "Frequency"}
_PRESENT |= {c + 20 * n: f"{_PRESENT[c]} L{n}" for c in (11, 12, 13) for n in (1, 2, 3)}
_ABSTRACT = {(96, 10): "Status", (96, 5): "Status", (96, 8): "Running time", (96, 11): "Event code"}


def name_of(obis: Obis) -> str:
    """The code itself, if it has no name here."""
    code = column_title(obis, 2, "")
    if obis.a != 1:
        return _ABSTRACT.get((obis.c, obis.d), code) if obis.a == 0 else code
    if obis.c in _DIRECTIONS and obis.d in _MEASURES:
        return f"{_MEASURES[obis.d]}, {_DIRECTIONS[obis.c]}" + (f", tariff {obis.e}" if obis.e else "")
    return _PRESENT.get(obis.c, code) if (obis.d, obis.e) == (7, 0) else code
