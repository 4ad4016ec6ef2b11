"""A profile's layout: its columns with their scalers, and its period."""

from dataclasses import dataclass
from functools import cached_property

from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import NULL, Data, array
from dcu.dlms.selection import Column
from dcu.dlms.units import ScalerUnit
from dcu.store.profiles import LayoutRecord

MAX_COLUMNS = 255

_STAMP_SIZE, _USUAL_CELL_SIZE = 16, 5


@dataclass(frozen=True)
class Layout:
    period: int
    columns: tuple[Column, ...]
    scalers: tuple[ScalerUnit | None, ...]

    @cached_property
    def clock(self) -> int | None:
        """The position of the row's time. A profile without one cannot be collected."""
        is_time = [(column.class_id, column.attribute) == (ClassId.CLOCK, 2) for column in self.columns]
        return is_time.index(True) if True in is_time else None

    @property
    def row_size(self) -> int:
        """An estimate."""
        return _STAMP_SIZE + _USUAL_CELL_SIZE * (len(self.columns) - 1)

    @cached_property
    def encoded_columns(self) -> bytes:
        return axdr.encode(array(column.to_data() for column in self.columns))

    def scaler_array(self) -> Data:
        return array(scaler.to_data() if scaler else NULL for scaler in self.scalers)

    @classmethod
    def from_record(cls, record: LayoutRecord) -> "Layout":
        scalers = (
            None if scaler == NULL else ScalerUnit.from_data(scaler) for scaler in axdr.decode(record.scalers).value
        )
        return cls(record.period, tuple(map(Column.from_data, axdr.decode(record.columns).value)), tuple(scalers))
