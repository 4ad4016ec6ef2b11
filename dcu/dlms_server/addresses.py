"""The address of each logical device, its SAP."""

import hashlib
from itertools import chain

from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.objects.common import require_stored
from dcu.store import values
from dcu.store.database import Database

CONCENTRATOR = 1
ALL_STATIONS = 0x7F

_OFFSET, _FIRST_DRAWN, _END = 1000, 11_000, 65_000
_DRAWN = "logical device addresses"


class Addresses:
    """A meter's is 1000 plus its device id.

    The ids that are given after a restore are too large for that. Such a meter's address is drawn from its name, so
    that a second restore is unlikely to give it to another meter, and is stored.
    """

    def __init__(self, registry: Registry, database: Database) -> None:
        self._registry = registry
        self._database = database
        self._drawn: dict[int, int] = dict(values.get(database, _DRAWN, []))
        """Device ids, by address."""
        self._is_stored = True

    def meter(self, address: int) -> Meter | None:
        return self._registry.get(address - _OFFSET if address < _FIRST_DRAWN else self._drawn.get(address, 0))

    async def listing(self) -> list[tuple[int, Meter]]:
        """Raises AccessError if a new address cannot be stored."""
        known = {device_id: address for address, device_id in self._drawn.items()}
        found = {known.get(meter.record.device_id) or self._address(meter): meter for meter in self._registry.listed()}
        if not self._is_stored:
            values.put(self._database, _DRAWN, drawn := list(self._drawn.items()))
            require_stored(await self._database.flush())
            self._is_stored = len(drawn) == len(self._drawn)
        return sorted(found.items())

    def _address(self, meter: Meter) -> int:
        record = meter.record
        if record.device_id + _OFFSET < _FIRST_DRAWN:
            return record.device_id + _OFFSET
        first = _FIRST_DRAWN + int.from_bytes(hashlib.sha256(record.name).digest()[:4]) % (_END - _FIRST_DRAWN)
        address = next(n for n in chain(range(first, _END), range(_FIRST_DRAWN, first)) if n not in self._drawn)
        self._drawn[address], self._is_stored = record.device_id, False
        return address
