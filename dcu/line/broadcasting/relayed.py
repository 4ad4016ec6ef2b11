"""What a head-end means by a request to the broadcast address."""

from dataclasses import dataclass, field
from datetime import tzinfo

from dcu.config.calendar import Part, check_form
from dcu.dlms import axdr
from dcu.dlms.cosem import CLOCK_TIME, ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import NULL, Data, TypeMismatch, array
from dcu.dlms.services import Code, Item, Request, Service
from dcu.dlms.timestamp import DateTime, DeviationSign
from dcu.line.broadcasting.audience import NotBroadcast
from dcu.line.broadcasting.calendar_order import WHOLE, Aim
from dcu.line.broadcasting.meter_calendar import ACTIVATE, ACTIVATION_TIME, ENTRIES, is_never
from dcu.meters.broadcast_rules import Subject, TariffRules

MOST_ITEMS = 16

_TIME_ZONE, _SUMMER_BEGINS, _SUMMER_ENDS, _SUMMER_DEVIATION, _SUMMER_ENABLED = 3, 5, 6, 7, 8
_INSERT, _DELETE = 1, 2
_YEARS = range(1971, 2200)


@dataclass(slots=True)
class Wishes:
    time: float | None = None
    parts: dict[Part, Data] = field(default_factory=dict)
    aim: Aim = Aim.WRITE
    activation: int | None = None
    verbatim: list[tuple[Subject, Item]] = field(default_factory=list)

    @classmethod
    def of(cls, request: Request, tariffs: set[TariffRules], zone: tzinfo) -> "Wishes":
        """`tariffs` are the rules of the families on the line. Raises NotBroadcast."""
        if not 0 < len(request.items) <= MOST_ITEMS:
            raise NotBroadcast(f"a broadcast has from 1 to {MOST_ITEMS} items", Code.OTHER_REASON)
        wishes = cls()
        for item in request.items:
            try:
                is_known = not item.selection and wishes._take(request.service, item, tariffs, zone)
            except (TypeMismatch, DecodeError) as error:
                raise NotBroadcast(f"{item}: {error}", Code.TYPE_UNMATCHED) from None
            if not is_known:
                raise NotBroadcast(f"only the clock and the meters' tariff calendar are broadcast, not {item}")
        return wishes

    def _take(self, service: Service, item: Item, tariffs: set[TariffRules], zone: tzinfo) -> bool:
        is_set, is_action = service is Service.SET, service is Service.ACTION
        if (item.class_id, item.obis) == (CLOCK_TIME.class_id, CLOCK_TIME.obis) and is_set:
            return self._take_clock(item, zone)
        if item.class_id == ClassId.ACTIVITY_CALENDAR and any(item.obis == rules.calendar for rules in tariffs):
            if is_set and item.index in WHOLE:
                self.parts[Part(item.index)] = _value(item)
                check_form(Part(item.index), _value(item))
            elif is_set and item.index == ACTIVATION_TIME:
                never = is_never(_value(item).as_bytes())
                self.aim = Aim.WITHDRAW if never else Aim.ACTIVATE
                self.activation = None if never else int(moment(_value(item), zone))
            elif is_action and item.index == ACTIVATE:
                self.aim = Aim.ACTIVATE
            else:
                return False
            return True
        if item.class_id != ClassId.SPECIAL_DAYS or not any(is_special_days(item, rules) for rules in tariffs):
            return False
        if is_set and item.index == ENTRIES:
            check_form(Part.SPECIAL_DAYS, _value(item))
        elif is_action and item.index == _INSERT:
            check_form(Part.SPECIAL_DAYS, array([_value(item)]))
        elif is_action and item.index == _DELETE:
            _value(item).as_int(0, 0xFFFF)
        else:
            return False
        self.verbatim.append((Subject.SPECIAL_DAYS, item))
        return True

    def _take_clock(self, item: Item, zone: tzinfo) -> bool:
        if item.index == CLOCK_TIME.index:
            self.time = moment(_value(item), zone)
            return True
        if item.index in (_TIME_ZONE, _SUMMER_DEVIATION):
            _value(item).as_int(-840, 840)
        elif item.index in (_SUMMER_BEGINS, _SUMMER_ENDS):
            DateTime.decode(_value(item).as_bytes())
        elif item.index == _SUMMER_ENABLED:
            _value(item).as_bool()
        else:
            return False
        self.verbatim.append((Subject.ZONE, item))
        return True


def is_special_days(item: Item, rules: TariffRules) -> bool:
    return item.obis == (rules.passive_special_days or rules.special_days)


def moment(value: Data, zone: tzinfo) -> float:
    """A head-end may use either sign of deviation for local time, as its meters do. Raises TypeMismatch."""
    stamp = DateTime.decode(value.as_bytes())
    if stamp.year not in _YEARS:
        raise TypeMismatch("the date-time has no year that a meter could keep")
    local = stamp.unix(zone, DeviationSign.REVERSED)
    return local if DateTime.at(local, zone, DeviationSign.REVERSED).deviation == stamp.deviation else stamp.unix(zone)


def _value(item: Item) -> Data:
    return NULL if item.data is None else axdr.decode(item.data)
