"""From a meter's buffer to rows that stand by themselves: each with its whole time, in UTC."""

from typing import NamedTuple

from dcu.dlms import axdr
from dcu.dlms.data import INTEGERS, Data, Type, TypeMismatch, octets, structure
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import ClockStatus, DateTime
from dcu.meters.family import Family, TimeRules
from dcu.profiles.layout import Layout

_LATEST = 2**32
_PROFILE_STATUS = (96, 10)  # OBIS groups C and D
_FLAG_TYPES = INTEGERS | {Type.ENUM}


class ParsedRow(NamedTuple):
    time: int
    encoded: bytes
    clock_adjusted: bool


class Parsed(NamedTuple):
    rows: list[ParsedRow]
    misshapen: int
    timeless: int
    starts_blind: bool
    """The first row leaves out its time, so the meter compresses against rows that it did not send."""
    has_dst_bit: bool

    @property
    def received(self) -> int:
        return len(self.rows) + self.misshapen + self.timeless


class _Moment(NamedTuple):
    time: int
    status: int | None


def parse(buffer: Data, layout: Layout, family: Family, sets_dst_bit: bool) -> Parsed:
    """No time is guessed: a row without a certain one is left out and counted. Raises TypeMismatch."""
    assert layout.clock is not None
    rules = family.profiles
    status_at = _status_position(layout, rules.status_column)
    rows: list[ParsedRow] = []
    misshapen = timeless = 0
    starts_blind = has_dst_bit = False
    moment: _Moment | None = None
    cells: list[Data] = []
    for number, entry in enumerate(buffer.as_array()):
        if entry.type is not Type.STRUCTURE or len(entry.value) != len(layout.columns):
            misshapen, moment, cells = misshapen + 1, None, []
            continue
        stamp = entry.value[layout.clock]
        if rules.null_repeats_value and cells:
            cells = [old if new.type is Type.NULL else new for new, old in zip(entry.value, cells, strict=True)]
        else:
            cells = list(entry.value)
        moment = _moment(stamp, moment, layout.period, family.time, sets_dst_bit or has_dst_bit)
        if moment is None:
            timeless += 1
            starts_blind |= number == 0 and _is_blank(stamp)
            continue
        has_dst_bit |= bool((moment.status or 0) & ClockStatus.DAYLIGHT_SAVING)
        # Nothing but the time goes into the stamp, so a row reads the same whether or not the meter compressed it.
        cells[layout.clock] = octets(DateTime.at(moment.time).encode())
        encoded = axdr.encode(structure(*cells))
        if layout.period and rows and rows[-1].encoded == encoded:
            continue  # a stale snapshot, sent again in place of the next row
        status = cells[status_at].value if status_at is not None and cells[status_at].type in _FLAG_TYPES else 0
        rows.append(ParsedRow(moment.time, encoded, bool(status & rules.clock_adjusted_mask)))
    return Parsed(rows, misshapen, timeless, starts_blind, has_dst_bit)


def _status_position(layout: Layout, name: Obis | None) -> int | None:
    """Of the statuses 96.10.x each profile has its own, so a family that names one means whichever is there."""
    names = [column.obis for column in layout.columns]
    if name and name not in names and (name.c, name.d) == _PROFILE_STATUS:
        names = [each._replace(e=name.e) for each in names]
    return names.index(name) if name and name in names else None


def _is_blank(stamp: Data) -> bool:
    return stamp.type is Type.NULL or stamp.value == b""


def _moment(stamp: Data, before: _Moment | None, period: int, rules: TimeRules, sets_dst_bit: bool) -> _Moment | None:
    if _is_blank(stamp):
        return _Moment(before.time + period, before.status) if before and period else None
    try:
        sent = DateTime.decode(stamp.as_bytes())
        if sent.deviation is not None and rules.sign is not None:
            time = int(sent.unix(sign=rules.sign))
        else:
            first, second = map(int, sent.passes(rules.zone))
            time = second if _is_second_pass(first, sent.status, before, period, sets_dst_bit) else first
    except (TypeMismatch, OverflowError, ValueError):
        return None
    return _Moment(time, sent.status) if 0 < time < _LATEST else None


def _is_second_pass(first: int, status: int | None, before: _Moment | None, period: int, sets_dst_bit: bool) -> bool:
    """For a local time in the autumn hour. Some meters never set the DST bit, and then only the order can tell."""
    if status is not None and (sets_dst_bit or status & ClockStatus.DAYLIGHT_SAVING):
        return not status & ClockStatus.DAYLIGHT_SAVING
    return before is not None and first < before.time + bool(period)
