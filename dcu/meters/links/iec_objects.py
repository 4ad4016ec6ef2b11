"""A readout as COSEM objects, with the identity, clock, daily profile and object list that any meter has."""

from collections.abc import Callable, Iterator
from datetime import tzinfo

from dcu.config.values import DAY
from dcu.dlms import axdr, selection
from dcu.dlms.cosem import (
    CLOCK_TIME,
    CURRENT_ASSOCIATION,
    DEVICE_NAME,
    AccessError,
    Attribute,
    ClassId,
    CosemObject,
    ObjectTable,
    constant,
)
from dcu.dlms.data import NULL, Data, TypeMismatch, array, enum, i8, octets, structure, u8, u16, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByEntry, Column
from dcu.dlms.services import Code, Selection
from dcu.dlms.timestamp import DateTime
from dcu.dlms.units import NO_UNIT, ScalerUnit
from dcu.iec21 import readout, times
from dcu.meters.links.iec_diary import DAYS, Diary, Snapshot

DAILY_PROFILE = Obis(1, 0, 99, 2, 0)
ROW_STATUS = Obis(0, 0, 96, 10, 2)
MODEL = Obis(0, 0, 96, 1, 9)

_EXTREMES = (3, 6)  # OBIS group D: a minimum or a maximum comes with its time
_COUNTERS = {Obis(1, 0, 0, 1, 0), Obis(0, 0, 96, 2, 0), Obis(0, 0, 96, 51, 1), Obis(0, 0, 96, 51, 3)}
_COUNTERS |= {Obis(0, 0, 96, 7, number) for number in range(10)}
_READ_ONLY = enum(1)


def objects_of(snapshot: Snapshot, diary: Diary, zone: tzinfo, monotonic: Callable[[], float]) -> ObjectTable:
    identification = snapshot.identification
    own = [
        _data(DEVICE_NAME.obis, octets(snapshot.name)),
        *_clock(snapshot, zone, monotonic),
        *_daily_profile(diary, zone),
        CosemObject(ClassId.ASSOCIATION, CURRENT_ASSOCIATION, {2: Attribute(lambda: array(map(_entry, table)))}),
    ]
    if MODEL not in snapshot.values:
        own.append(_data(MODEL, octets(f"{identification.manufacturer} {identification.model}")))
    taken = {one.obis for one in own}
    # A column keeps its register, and so its scaler, while the readout lacks it.
    codes = dict.fromkeys([*snapshot.values, *diary.columns])
    table = ObjectTable([*own, *(_value(snapshot, obis, diary, zone) for obis in codes if obis not in taken)])
    return table


def _data(obis: Obis, value: Data) -> CosemObject:
    return CosemObject(ClassId.DATA, obis, {2: constant(value)})


def _stamp(moment: float | None, zone: tzinfo) -> Data:
    return octets((DateTime() if moment is None else DateTime.at(moment, zone)).encode())


def _unavailable() -> Data:
    raise AccessError(Code.OBJECT_UNAVAILABLE)


def _value(snapshot: Snapshot, obis: Obis, diary: Diary, zone: tzinfo) -> CosemObject:
    texts = snapshot.values.get(obis, ("",))
    if amount := obis in snapshot.values and readout.quantity(snapshot.values, obis):
        value, scaler = constant(diary.value_of(obis, amount)), diary.scaler_of(obis, amount)
    elif readout.is_measured(obis) or obis in diary.scalers:
        value, scaler = Attribute(_unavailable), diary.scalers.get(obis, ScalerUnit(0, NO_UNIT))
    elif obis in _COUNTERS and texts[0].isascii() and texts[0].isdigit() and int(texts[0]) < 2**32:
        return _data(obis, u32(int(texts[0])))
    else:
        return _data(obis, octets(texts[0]) if len(texts) == 1 else array(map(octets, texts)))
    attributes = {2: value, 3: constant(scaler.to_data())}
    if obis.d not in _EXTREMES or not readout.is_measured(obis):
        return CosemObject(ClassId.REGISTER, obis, attributes)
    captured = times.moment(texts[-1], zone, snapshot.time) if len(texts) > 1 else None
    return CosemObject(
        ClassId.EXTENDED_REGISTER, obis, attributes | {4: constant(NULL), 5: constant(_stamp(captured, zone))}
    )


def _clock(snapshot: Snapshot, zone: tzinfo, monotonic: Callable[[], float]) -> Iterator[CosemObject]:
    """It runs on from what the readout showed."""
    if (shown := times.clock(snapshot.values, zone, snapshot.time)) is not None:
        now = Attribute(lambda: _stamp(round(shown + monotonic() - snapshot.monotonic), zone))
        yield CosemObject(ClassId.CLOCK, CLOCK_TIME.obis, {2: now})


def _daily_profile(diary: Diary, zone: tzinfo) -> Iterator[CosemObject]:
    rows = diary.rows
    registers = (Column(ClassId.REGISTER, obis) for obis in diary.columns)
    columns = CLOCK_COLUMN, Column(ClassId.DATA, ROW_STATUS), *registers

    def select(asked: Selection) -> Data:
        wanted = selection.parse(asked)
        if isinstance(wanted, ByEntry):
            chosen = rows[max(wanted.first, 1) - 1 : wanted.last or None]
        elif wanted.key[:3] == CLOCK_COLUMN[:3] or not wanted.key.class_id:  # or by the sort object, which is none
            first, last = (DateTime.decode(bound.as_bytes()).unix(zone) for bound in (wanted.start, wanted.end))
            chosen = [row for row in rows if first <= row.time <= last]
        else:
            raise TypeMismatch("the range must be one of time")
        positions, cells = wanted.positions(columns), (axdr.decode(row.encoded).value for row in chosen)
        return array(structure(*(row[position] for position in positions)) for row in cells)

    attributes = {
        2: Attribute(lambda: axdr.join_array([row.encoded for row in rows]), select=select),
        3: constant(array(column.to_data() for column in columns)),
        4: constant(u32(DAY)),
        5: constant(enum(1)),  # first in, first out
        6: constant(Column(0, Obis(0, 0, 0, 0, 0, 0), 0).to_data()),
        7: constant(u32(len(rows))),
        8: constant(u32(DAYS)),
    }
    yield CosemObject(ClassId.PROFILE, DAILY_PROFILE, attributes)
    yield _data(ROW_STATUS, axdr.decode(rows[-1].encoded).value[1])


def _entry(target: CosemObject) -> Data:
    def selectors(index: int) -> Data:
        return array([i8(1), i8(2)]) if index in target.attributes and target.attributes[index].select else NULL

    rights = array(structure(i8(index), _READ_ONLY, selectors(index)) for index in (1, *target.attributes))
    version = u8(int(target.class_id in (ClassId.PROFILE, ClassId.ASSOCIATION)))
    return structure(u16(target.class_id), version, octets(bytes(target.obis)), structure(rights, array(())))
