"""What is kept of a meter that only gives readouts: the scalers that it is shown with, and a row for each day."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, time, tzinfo
from decimal import Decimal
from enum import IntFlag
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.data import NULL, Data, Type, i32, octets, structure, u8, u32
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DateTime
from dcu.dlms.units import ScalerUnit
from dcu.iec21 import readout
from dcu.iec21.messages import Identification
from dcu.iec21.readout import Quantity, Readout
from dcu.store import values
from dcu.store.database import Database

log = logging.getLogger(__name__)

DAYS = 63
ON_TIME = 300
"""Seconds after midnight."""

_MOST_COLUMNS, _MOST_SCALERS = 32, 512
_CUMULATIVE, _PRESENT = 8, 255  # OBIS groups D and F


class RowStatus(IntFlag):
    """At the places where IDIS has "clock invalid" and "data not valid"."""

    OUR_TIME_NOT_VALID = 0x02
    LATE = 0x04


class Snapshot(NamedTuple):
    name: str
    identification: Identification
    values: Readout
    time: float
    """When it was read, by our clock."""
    monotonic: float


class Row(NamedTuple):
    time: int
    encoded: bytes


@dataclass(slots=True)
class Diary:
    scalers: dict[Obis, ScalerUnit] = field(default_factory=dict)
    """As first seen. A reader asks for a value and its scaler apart, so the scaler must not follow the decimals."""
    columns: list[Obis] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    def scaler_of(self, obis: Obis, amount: Quantity) -> ScalerUnit:
        known = self.scalers.get(obis)
        return known if known and known.unit == amount.scaler_unit.unit else amount.scaler_unit

    def value_of(self, obis: Obis, amount: Quantity) -> Data:
        """An integer, unless it has more decimals than its scaler allows for."""
        exact = Decimal(amount.number).scaleb(amount.scaler_unit.scaler - self.scaler_of(obis, amount).scaler)
        number = int(exact)
        if number != exact or abs(number) >= 2**63:
            return Data(Type.F64, float(exact))
        return u32(number) if 0 <= number < 2**32 else i32(number) if -(2**31) <= number < 0 else Data(Type.I64, number)


class Diarist:
    """For one link. A diary goes by the meter's name, so it follows a meter that moves."""

    def __init__(self, database: Database, clock: Clock, zone: tzinfo, time_is_valid: Callable[[], bool]) -> None:
        self.clock = clock
        self.zone = zone
        self._database = database
        self._time_is_valid = time_is_valid
        self._key, self._diary = "", Diary()

    async def note(self, snapshot: Snapshot) -> Diary:
        """The first readout of a day makes its row. That is on disk before anybody sees it, if the disk allows."""
        key = f"readouts of {snapshot.name}"
        if key != self._key:
            self._key, self._diary = key, self._load(key)
        diary, found = self._diary, snapshot.values
        amounts = {obis: amount for obis in found if obis.f == _PRESENT and (amount := readout.quantity(found, obis))}
        new = [obis for obis in amounts if obis not in diary.scalers][: _MOST_SCALERS - len(diary.scalers)]
        diary.scalers |= {obis: amounts[obis].scaler_unit for obis in new}
        if self._add_row(diary, snapshot, amounts) or new:
            self._save(key, diary)
            await self._database.flush()
        return diary

    def _add_row(self, diary: Diary, snapshot: Snapshot, amounts: dict[Obis, Quantity]) -> bool:
        day = datetime.fromtimestamp(snapshot.time, self.zone).date()
        if any(datetime.fromtimestamp(row.time, self.zone).date() == day for row in diary.rows):
            return False
        energies = sorted(
            (obis for obis in amounts if obis.d == _CUMULATIVE and readout.is_measured(obis)),
            key=lambda obis: (obis.e != 0, obis),  # the totals first, should there be too many
        )
        if columns := [obis for obis in energies if obis not in diary.columns][: _MOST_COLUMNS - len(diary.columns)]:
            if diary.rows:
                log.info("%s has new registers, so its daily profile begins anew", snapshot.name)
            diary.columns, diary.rows = diary.columns + columns, []
        moment = int(snapshot.time)
        is_late = moment - datetime.combine(day, time(), self.zone).timestamp() > ON_TIME
        status = RowStatus.LATE * is_late | RowStatus.OUR_TIME_NOT_VALID * (not self._time_is_valid())
        cells = (diary.value_of(obis, amounts[obis]) if obis in amounts else NULL for obis in diary.columns)
        row = structure(octets(DateTime.at(moment, self.zone).encode()), u8(int(status)), *cells)
        diary.rows = [*diary.rows, Row(moment, axdr.encode(row))][-DAYS:]
        return True

    def _load(self, key: str) -> Diary:
        scalers, columns, rows = values.get(self._database, key, ({}, [], []))
        return Diary(
            {Obis.parse(obis): ScalerUnit(*scaler) for obis, scaler in scalers.items()},
            list(map(Obis.parse, columns)),
            [Row(moment, bytes.fromhex(encoded)) for moment, encoded in rows],
        )

    def _save(self, key: str, diary: Diary) -> None:
        scalers = {str(obis): scaler for obis, scaler in diary.scalers.items()}
        rows = [(row.time, row.encoded.hex()) for row in diary.rows]
        values.put(self._database, key, (scalers, list(map(str, diary.columns)), rows))
