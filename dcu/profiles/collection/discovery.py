"""Asking a meter what a profile's rows mean."""

import contextlib
from collections.abc import Awaitable, Callable, Sequence

from dcu.dlms import axdr, units
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import U32_MAX, Data, TypeMismatch
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.services import Code, Item, Result, code_name
from dcu.dlms.units import ScalerUnit
from dcu.profiles.layout import MAX_COLUMNS, Layout

Read = Callable[[Sequence[Item]], Awaitable[Sequence[Result]]]

BUFFER, CAPTURE_OBJECTS, CAPTURE_PERIOD, ENTRIES_IN_USE, CAPACITY = 2, 3, 4, 7, 8

LASTING = {Code.READ_WRITE_DENIED, Code.OBJECT_UNDEFINED, Code.OBJECT_CLASS_INCONSISTENT, Code.OBJECT_UNAVAILABLE}
_PASSING = {Code.HARDWARE_FAULT, Code.TEMPORARY_FAILURE}


class ProfileError(Exception):
    """The meter's answer cannot be used."""

    def __init__(self, reason: str, code: int = Code.OTHER_REASON) -> None:
        super().__init__(reason)
        self.code = code


class NoSuchProfile(ProfileError):
    """To ask again at once would not help."""


def attribute(obis: Obis, index: int) -> Item:
    return Item(ClassId.PROFILE, obis, index)


def value_of(result: Result) -> Data:
    if result.data is None:
        raise ProfileError(f"the meter answers {code_name(result.code)}", result.code)
    return axdr.decode(result.data)


def count_in(result: Result) -> int | None:
    with contextlib.suppress(TypeMismatch):
        return axdr.decode(result.data).as_int(0) if result.data else None
    return None


def is_passing(result: Result) -> bool:
    """Whether the meter may well answer if asked again."""
    return result.data is None and result.code in _PASSING


async def read_layout(read: Read, obis: Obis, known: Layout | None, scaler_profile: Obis | None) -> Layout:
    """Raises NoSuchProfile and ProfileError."""
    captured, period = await read([attribute(obis, CAPTURE_OBJECTS), attribute(obis, CAPTURE_PERIOD)])
    if captured.data is None and captured.code in LASTING:
        raise NoSuchProfile(code_name(captured.code), captured.code)
    try:
        columns = tuple(map(Column.from_data, value_of(captured).as_array()))
        seconds = 0 if period.code in LASTING else value_of(period).as_int(0, U32_MAX)
    except TypeMismatch as error:
        raise ProfileError(f"its layout is unreadable: {error}") from None
    if len(columns) > MAX_COLUMNS:
        raise ProfileError(f"it has more than {MAX_COLUMNS} columns")
    if known and known.columns == columns and not _lacks_scalers(known):
        return Layout(seconds, columns, known.scalers)
    return Layout(seconds, columns, await read_scalers(read, columns, scaler_profile))


async def read_scalers(
    read: Read, columns: Sequence[Column], scaler_profile: Obis | None = None
) -> tuple[ScalerUnit | None, ...]:
    """From each meter itself, for they differ even within one make."""
    indexes = (units.scaler_attribute(column.class_id, column.attribute) for column in columns)
    sources = [index and Item(c.class_id, c.obis, index) for c, index in zip(columns, indexes, strict=True)]
    found = await _read_scaler_profile(read, scaler_profile) if scaler_profile else {}
    if wanted := [source for source in dict.fromkeys(sources) if source and source not in found]:
        for source, result in zip(wanted, await read(wanted), strict=True):
            [answer] = [result] if result.data or result.code in LASTING else await read([source])
            if answer.data or is_passing(answer):
                found[source] = value_of(answer)
    return tuple(_scaler(found.get(source)) if source else None for source in sources)


def _lacks_scalers(layout: Layout) -> bool:
    pairs = zip(layout.columns, layout.scalers, strict=True)
    return any(units.scaler_attribute(column.class_id, column.attribute) and not scaler for column, scaler in pairs)


async def _read_scaler_profile(read: Read, obis: Obis) -> dict[Item, Data]:
    captured, buffer = await read([attribute(obis, CAPTURE_OBJECTS), attribute(obis, BUFFER)])
    with contextlib.suppress(TypeMismatch):
        if captured.code not in LASTING and (rows := value_of(buffer).as_array()):
            columns = map(Column.from_data, value_of(captured).as_array())
            return {Item(*column[:3]): cell for column, cell in zip(columns, rows[-1].as_fields(), strict=False)}
    return {}


def _scaler(data: Data | None) -> ScalerUnit | None:
    with contextlib.suppress(TypeMismatch):
        return data and ScalerUnit.from_data(data)
    return None
