"""How people name an attribute or a method: 1.8.0, relay/3, or in full 3/1-0:1.8.0*255/2."""

import re

from dcu.config.toml import suggest
from dcu.dlms.cosem import ClassId
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item
from dcu.objects import numbers
from dcu.objects.numbers import OwnClass

NAMES = {
    "name": Obis(0, 0, 42, 0, 0),
    "serial": Obis(0, 0, 96, 1, 0),
    "firmware": Obis(1, 0, 0, 2, 0),
    "clock": Obis(0, 0, 1, 0, 0),
    "energy": Obis(1, 0, 1, 8, 0),
    "export": Obis(1, 0, 2, 8, 0),
    "power": Obis(1, 0, 1, 7, 0),
    "voltage": Obis(1, 0, 32, 7, 0),
    "current": Obis(1, 0, 31, 7, 0),
    "relay": Obis(0, 0, 96, 3, 10),
    "calendar": Obis(0, 0, 13, 0, 0),
    "load-profile": Obis(1, 0, 99, 1, 0),
    "daily-profile": Obis(1, 0, 99, 2, 0),
    "billing": Obis(0, 0, 98, 1, 0),
    "event-log": Obis(0, 0, 99, 98, 0),
    "information": numbers.METER_INFORMATION,
    "profiles": numbers.PROFILES,
    "status": numbers.STATUS_FLAGS,
    "statistics": numbers.STATISTICS,
    "events": numbers.EVENT_LIST,
    "network": numbers.NETWORK,
    "prime": numbers.PRIME_MODEM,
    "run": numbers.RUN_INFORMATION,
    "update": numbers.FIRMWARE,
    "campaigns": numbers.FIRMWARE_CONTROL,
    "emergency": numbers.EMERGENCY,
    "security": numbers.ASSOCIATION._replace(e=numbers.ASSOCIATIONS["management"]),
}
METHODS = {
    "disconnect": "relay/1",
    "reconnect": "relay/2",
    "identify": "information/1",
    "unregister": "information/4",
    "hang-up": "information/5",
    "measure": "information/6",
    "restart": "run/1",
}

# The class that the standard gives to an OBIS code; the first pattern that fits counts.
_CLASSES: list[tuple[str, int]] = [
    (r"0-100:0\.0\.0\.", OwnClass.METER_LIST),
    (r"0-100:(0|64)\.0\.1\.", OwnClass.FIRMWARE),
    (r"0-100:0\.131\.0\.", OwnClass.FIRMWARE_CONTROL),
    (r"0-100:0\.132\.0\.", OwnClass.EMERGENCY),
    (r"0-100:(0\.0\.4|170\.0\.\d+)\.", OwnClass.STRING_LIST),
    (r"0-100:0\.0\.2\.", OwnClass.RUN_INFORMATION),
    (r"0-100:0\.128\.0\.", OwnClass.PRIME_MODEM),
    (r"0-100:200\.0\.0\.", OwnClass.NETWORK),
    (r"0-100:65\.0\.", OwnClass.ASSOCIATION),
    (r"0-100:0\.0\.3\.", OwnClass.EVENT_LIST),
    (r"0-100:0\.0\.5\.", OwnClass.STATISTICS),
    (r"0-100:64\.0\.0\.", OwnClass.METER_INFORMATION),
    (r"0-100:160\.0\.1\.", OwnClass.PROFILES),
    (r"0-100:160\.1\.", ClassId.PROFILE),
    (r"0-100:0\.(99|100)\.", ClassId.REGISTER),
    (r"0-100:(32|63|66|128|0\.130)\.", ClassId.DATA),
    (r"0-\d+:1\.0\.", ClassId.CLOCK),
    (r"[01]-\d+:(98|99)\.", ClassId.PROFILE),
    (r"0-\d+:96\.3\.10\.", ClassId.DISCONNECT_CONTROL),
    (r"0-\d+:(42\.0|43\.1|96|97)\.", ClassId.DATA),
    (r"0-\d+:10\.0\.", ClassId.SCRIPT_TABLE),
    (r"0-\d+:11\.0\.", ClassId.SPECIAL_DAYS),
    (r"0-\d+:13\.0\.", ClassId.ACTIVITY_CALENDAR),
    (r"0-\d+:15\.0\.", ClassId.SINGLE_ACTION_SCHEDULE),
    (r"0-\d+:17\.0\.", ClassId.LIMITER),
    (r"0-\d+:25\.9\.", ClassId.PUSH_SETUP),
    (r"0-0:40\.0\.", ClassId.ASSOCIATION),
    (r"0-0:41\.0\.", ClassId.SAP_ASSIGNMENT),
    (r"0-0:43\.0\.", ClassId.SECURITY_SETUP),
    (r"0-0:44\.0\.", ClassId.IMAGE_TRANSFER),
    (r"1-\d+:0\.", ClassId.DATA),
    (r"1-\d+:\d+\.[45]\.", ClassId.DEMAND_REGISTER),
    (r"1-\d+:\d+\.[36]\.", ClassId.EXTENDED_REGISTER),
    (r"1-\d+:", ClassId.REGISTER),
]


def _number(text: str, what: str, low: int, high: int) -> int:
    if not re.fullmatch(r"-?\d{1,5}", text, re.ASCII) or not low <= int(text) <= high:
        raise ValueError(f"the {what} must be a number from {low} to {high}, not {text!r}")
    return int(text)


def parse(text: str, *, method: bool = False) -> Item:
    """Reads [CLASS/]OBJECT[/INDEX]. The index defaults to attribute 2; a method must have one."""
    compact = "".join(text.split()).lower()
    parts = (METHODS.get(compact, compact) if method else compact).split("/")
    has_class = len(parts) == 3 or (len(parts) == 2 and parts[0].isdigit() and len(parts[0]) <= 5)
    class_id = _number(parts.pop(0), "class", 0, 0xFFFF) if has_class else None
    if len(parts) > 2:
        raise ValueError(f"{text!r} has too many parts: write CLASS/OBIS/INDEX, such as 3/1-0:1.8.0/2")
    if re.fullmatch("[a-z][a-z-]*", parts[0]) and parts[0] not in NAMES:
        raise ValueError(f"no object is called {text!r}; {suggest(parts[0], [*METHODS, *NAMES] if method else NAMES)}")
    obis = NAMES.get(parts[0]) or Obis.parse(parts[0])
    if class_id is None:
        class_id = next((found for pattern, found in _CLASSES if re.match(pattern, str(obis))), None)
    if class_id is None:
        raise ValueError(f"the class of {obis} is not known: put it in front, as in 1/{obis}")
    if method and len(parts) == 1:
        raise ValueError(f"say which method, as in {text}/1")
    index = _number(parts[1], "index", -128, 255) if len(parts) == 2 else 2
    return Item(int(class_id), obis, index - 256 if index > 127 else index)
