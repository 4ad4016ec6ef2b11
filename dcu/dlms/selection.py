"""Selective access to a profile's buffer: by a range of values, or by entry numbers."""

from typing import NamedTuple

from dcu.dlms import axdr
from dcu.dlms.data import U32_MAX, Data, TypeMismatch, array, i8, octets, structure, u16, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Selection

_BY_RANGE, _BY_ENTRY = 1, 2


class Column(NamedTuple):
    """A capture object: the attribute that one column of a profile records."""

    class_id: int
    obis: Obis
    attribute: int = 2
    element: int = 0

    def to_data(self) -> Data:
        return structure(u16(self.class_id), octets(bytes(self.obis)), i8(self.attribute), u16(self.element))

    @classmethod
    def from_data(cls, data: Data) -> "Column":
        class_id, name, attribute, element = data.as_fields(4)
        obis = Obis.from_bytes(name.as_bytes())
        return cls(class_id.as_int(0, 0xFFFF), obis, attribute.as_int(-128, 127), element.as_int(0, 0xFFFF))


CLOCK_COLUMN = Column(8, Obis(0, 0, 1, 0, 0))


class ByRange(NamedTuple):
    start: Data
    end: Data
    columns: tuple[Column, ...] = ()
    """None stands for all."""
    key: Column = CLOCK_COLUMN

    def to_selection(self) -> Selection:
        columns = array(column.to_data() for column in self.columns)
        return Selection(_BY_RANGE, axdr.encode(structure(self.key.to_data(), self.start, self.end, columns)))

    def positions(self, layout: tuple[Column, ...]) -> list[int]:
        """Where the wanted columns are in a row."""
        if not set(self.columns) <= set(layout):
            raise TypeMismatch("the profile has no such column")
        return [layout.index(column) for column in self.columns] or list(range(len(layout)))


class ByEntry(NamedTuple):
    """Rows and columns count from 1, both ends are included, and an end of 0 means the last."""

    first: int = 1
    last: int = 0
    first_column: int = 1
    last_column: int = 0

    def to_selection(self) -> Selection:
        bounds = structure(u32(self.first), u32(self.last), u16(self.first_column), u16(self.last_column))
        return Selection(_BY_ENTRY, axdr.encode(bounds))

    def positions(self, layout: tuple[Column, ...]) -> list[int]:
        positions = list(range(len(layout)))[max(self.first_column, 1) - 1 : self.last_column or None]
        if not positions:
            raise TypeMismatch("the profile has no such column")
        return positions


def parse(selection: Selection) -> ByRange | ByEntry:
    """Raises TypeMismatch for any other selector, or parameters of the wrong form."""
    fields = axdr.decode(selection.parameters).as_fields(4)
    if selection.selector == _BY_RANGE:
        key, start, end, columns = fields
        return ByRange(start, end, tuple(map(Column.from_data, columns.as_array())), Column.from_data(key))
    if selection.selector == _BY_ENTRY:
        return ByEntry(*(field.as_int(0, U32_MAX) for field in fields))
    raise TypeMismatch(f"a profile has no selector {selection.selector}")
