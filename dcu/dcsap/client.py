"""A DCSAP client that speaks of meters and values."""

import asyncio
import contextlib
import math
import ssl
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal

from dcu.config.settings import DCSAP_PORT, TLS_PORT
from dcu.config.toml import suggest
from dcu.config.values import Endpoint
from dcu.dcsap import addressing
from dcu.dcsap.connection import Connection, ConnectionFailed, DcsapError, DcuError
from dcu.dcsap.events import Event, event_from
from dcu.dcsap.framing import Status
from dcu.dlms import apdu, axdr, units
from dcu.dlms.cosem import ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import NULL, Data, TypeMismatch, boolean, i8, i32, octets, printable, structure, u8, u32, u64
from dcu.dlms.errors import Refusal
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.services import (
    CONFIRMED,
    HIGH_PRIORITY,
    MAX_MESSAGE,
    Code,
    Item,
    Request,
    Response,
    Result,
    Selection,
    Service,
    code_name,
)
from dcu.dlms.timestamp import DateTime
from dcu.dlms.units import ScalerUnit
from dcu.objects import numbers
from dcu.objects.numbers import CONCENTRATOR, Field, OwnClass
from dcu.tcp import describe

Device = int | str
"""A device id, a meter's name, or "dcu" for the concentrator."""

_CONNECT_TIMEOUT = 20.0
_REPLY_MARGIN = 15.0
_NO_ARGUMENT = i8(0)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_FULL_REPLY = MAX_MESSAGE * 9 // 10
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1971, 2100))
_LONGEST_PLAIN_ID = 4
_EVENTS_AT_ONCE = 64  # so many of the longest fit one reply
_EVENT_POLL = 30.0


class AccessRefused(DcuError):
    """The device answered with a DLMS error. `code` is the result, or None if it refused the request as a whole."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True, slots=True)
class MeterInfo:
    device_id: int
    name: str
    present: bool
    medium: str
    family: str
    firmware: str
    mac: str
    parent_id: int
    level: int
    clock_offset: int
    last_contact: datetime | None
    change_seq: int
    changed: datetime
    phase: int


@dataclass(frozen=True, slots=True)
class Reading:
    """A value as the meter sent it, and its scaler and unit if it has them."""

    object: str
    data: Data
    scaler: int | None = None
    unit: str = ""
    scaler_missing: bool = False
    """The value has a scaler, but the meter would not tell it."""

    @property
    def scaled(self) -> Decimal | None:
        """None for a value that is not a number with a scaler."""
        return None if self.scaler is None else ScalerUnit(self.scaler, units.NO_UNIT).apply(self.data)


class Client:
    """Made by `connect`. Its calls may run at the same time; an object is named as on the command line."""

    def __init__(self, connection: Connection, timeout: int, cache: bool, urgent: bool) -> None:
        self._connection = connection
        self._timeout = timeout
        self._cache = cache
        self._invoke = CONFIRMED | 1 | (HIGH_PRIORITY if urgent else 0)
        self._ids: dict[str, int] = {}

    async def meters(self) -> list[MeterInfo]:
        """All listed meters, by device id."""
        listing = await self._get(CONCENTRATOR, Item(OwnClass.METER_LIST, numbers.METER_LIST, 5))
        try:
            meters = [_meter_info(entry) for entry in listing.as_fields(2)[1].as_array()]
        except TypeMismatch as error:
            raise DcuError(f"the meter list has another layout than this client knows: {error}") from None
        self._ids = {meter.name: meter.device_id for meter in meters}
        return sorted(meters, key=lambda meter: meter.device_id)

    async def device_id(self, device: Device) -> int:
        """Names match in any letter case. Raises DcsapError with EUNKNOWN for one that is not listed."""
        text = str(device).strip()
        if text.lower() == "dcu":
            return CONCENTRATOR
        is_number = text.isascii() and text.isdigit() and len(text) <= 10 and int(text) <= 0xFFFFFFFF
        if is_number and (isinstance(device, int) or len(text) <= _LONGEST_PLAIN_ID):
            return int(text)
        if text not in self._ids:
            await self.meters()
        if is_number and text not in self._ids and not text.startswith("0"):  # a few meters have only digits for a name
            return int(text)
        matches = [text] if text in self._ids else [name for name in self._ids if name.lower() == text.lower()]
        if len(matches) != 1:
            raise DcsapError(Status.EUNKNOWN, f"no meter on the list is called {text!r}")
        return self._ids[matches[0]]

    async def get(self, device: Device, target: str) -> Data:
        item = addressing.parse(target)
        return await self._get(await self.device_id(device), item)

    async def read(self, device: Device, target: str) -> Reading:
        """Like `get`, with the scaler and unit."""
        item, device_id = addressing.parse(target), await self.device_id(device)
        scaler_item = _scaler_item(item)
        value, *scaler = await self._request(device_id, Service.GET, [item, scaler_item] if scaler_item else [item])
        return _reading(item, _value(item, value), _scaler_unit(scaler[0]) if scaler else None)

    async def profile(
        self, device: Device, target: str, start: datetime | None = None, end: datetime | None = None
    ) -> list[list[Reading]]:
        """A profile's rows, both ends included. A time without a zone is in this machine's.

        For a profile that is still being collected, it waits up to the session's time-out.
        """
        buffer, device_id = addressing.parse(target), await self.device_id(device)
        try:
            columns = list(map(Column.from_data, (await self._get(device_id, replace(buffer, index=3))).as_array()))
            items = [Item(*column[:3]) for column in columns]
            first, last = (bound.timestamp() if bound else None for bound in (start, end))
            rows = await self._rows(device_id, buffer, columns, first, last)
            scalers = await self._scalers(device_id, buffer, items)
        except TypeMismatch as error:
            raise DcuError(f"{buffer} is not laid out like a profile: {error}") from None
        return [list(map(_reading, items, row, scalers)) for row in rows]

    async def set(self, device: Device, target: str, value: Data) -> None:
        item = replace(addressing.parse(target), data=axdr.encode(value))
        _check(item, *await self._request(await self.device_id(device), Service.SET, [item]))

    async def action(self, device: Device, target: str, argument: Data = _NO_ARGUMENT) -> Data | None:
        """Calls a method, and gives what it returns."""
        item = replace(addressing.parse(target, method=True), data=axdr.encode(argument))
        [result] = await self._request(await self.device_id(device), Service.ACTION, [item])
        _check(item, result)
        return None if result.data is None else axdr.decode(result.data)

    async def events(self, after: int = 0, *, last: int | None = None, device: Device | None = None) -> list[Event]:
        """The event list from its oldest entry on: all with a later `seq` than `after`, or the `last` so many."""
        device_id, found = -1 if device is None else await self.device_id(device), list[Event]()
        first = after + 1 if last is None else 0
        while last is None or len(found) < last:
            wanted = structure(boolean(last is not None), u32(_EVENTS_AT_ONCE), u64(first), i32(device_id), i32(-1))
            item = Item(OwnClass.EVENT_LIST, numbers.EVENT_LIST, 2, Selection(2, axdr.encode(wanted)))
            try:
                page = list(map(event_from, (await self._get(CONCENTRATOR, item)).as_array()))
            except TypeMismatch as error:
                raise DcuError(f"the event list has another layout than this client knows: {error}") from None
            found += [event for event in page if event.seq > after]
            if len(page) < _EVENTS_AT_ONCE or page[-1].seq <= after + 1:
                break
            first = page[-1].seq + (1 if last is None else -1)
        return sorted(found[:last], key=lambda event: event.seq)

    async def follow_events(self, after: int = 0, *, device: Device | None = None) -> AsyncIterator[Event]:
        """Like `events`, and then each entry as it comes."""
        await self.set(CONCENTRATOR, str(numbers.SESSION_NOTIFICATIONS), boolean(True))
        while True:
            for event in await self.events(after, device=device):
                after = event.seq
                yield event
            with contextlib.suppress(TimeoutError):  # the mask may record what it does not notify
                await asyncio.wait_for(self._connection.notified(), _EVENT_POLL)

    async def exchange(self, device_id: int, request: bytes) -> bytes:
        """Sends one encoded APDU, and gives the APDU that answers it."""
        try:
            async with asyncio.timeout(self._timeout + _REPLY_MARGIN):
                return await self._connection.exchange(device_id, request)
        except TimeoutError:
            raise ConnectionFailed("the concentrator does not answer") from None

    async def _get(self, device_id: int, item: Item) -> Data:
        return _value(item, *await self._request(device_id, Service.GET, [item]))

    async def _rows(
        self, device_id: int, buffer: Item, columns: list[Column], start: float | None, end: float | None
    ) -> list[tuple[Data, ...]]:
        key = next((column for column in columns if column.class_id == ClassId.CLOCK), CLOCK_COLUMN)
        rows: list[tuple[Data, ...]] = []
        while True:
            if start or end:
                first, last = (octets(DateTime.at(bound).encode()) for bound in (start or _EARLIEST, end or _LATEST))
                buffer = replace(buffer, selection=ByRange(first, last, key=key).to_selection())
            [result] = await self._request(device_id, Service.GET, [buffer])
            page = [row.as_fields(len(columns)) for row in _value(buffer, result).as_array()]
            if not self._cache or len(result.data or b"") < _FULL_REPLY or key not in columns:
                return rows + page
            # The reply is full. The next one begins with its last time, since more rows may have that time.
            latest = page[-1][columns.index(key)]
            earlier = [row for row in page if row[columns.index(key)] != latest]
            if not earlier:
                return rows + page
            rows, start = rows + earlier, DateTime.decode(latest.as_bytes()).unix()

    async def _scalers(self, device_id: int, buffer: Item, columns: list[Item]) -> list[ScalerUnit | None]:
        """The cache has those that belong to the profile, which are not always its registers' own."""
        if self._cache:
            for entry in (await self._get(device_id, Item(OwnClass.PROFILES, numbers.PROFILES, 3))).as_array():
                name, scalers = entry.as_fields(2)
                if name.as_bytes() == bytes(buffer.obis) and len(scalers.as_array()) == len(columns):
                    return [None if one == NULL else ScalerUnit.from_data(one) for one in scalers.value]
        wanted = list(filter(None, map(_scaler_item, columns)))
        results = iter(await self._request(device_id, Service.GET, wanted) if wanted else ())
        return [_scaler_unit(next(results)) if _scaler_item(column) else None for column in columns]

    async def _exchange_when_possible(self, device_id: int, request: bytes) -> bytes:
        """EASKLATER means that nothing was done, so the request can be repeated."""
        loop, pause = asyncio.get_running_loop(), _FIRST_PAUSE
        deadline = loop.time() + self._timeout
        while True:
            try:
                return await self.exchange(device_id, request)
            except DcsapError as error:
                if error.status != Status.EASKLATER or loop.time() + pause > deadline:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _request(self, device_id: int, service: Service, items: Sequence[Item]) -> tuple[Result, ...]:
        request = Request(service, self._invoke, tuple(items), with_list=len(items) > 1)
        try:
            answer = apdu.decode(await self._exchange_when_possible(device_id, apdu.encode(request)))
        except DecodeError as error:
            raise DcuError(f"the reply is unreadable: {error}") from None
        if isinstance(answer, Refusal):
            raise AccessRefused(f"{items[0]}: {answer}")
        if not isinstance(answer, Response) or answer.service is not service or len(answer.results) != len(items):
            raise DcuError("the reply does not fit the request")
        return answer.results


@contextlib.asynccontextmanager
async def connect(
    host: str = "127.0.0.1",
    port: int | None = None,
    *,
    timeout: float = 60,
    role: str = "management",
    cache: bool = True,
    urgent: bool = False,
    tls: ssl.SSLContext | None = None,
    server_name: str | None = None,
) -> AsyncIterator[Client]:
    """Opens a session.

    `timeout` is how many seconds a request may wait for its meter. `role` is management, reading, firmware or public.
    Without `cache`, profiles are read from the meter itself. `urgent` requests go ahead of other sessions' requests.
    `tls` holds our certificate and the CA; `server_name` is for a concentrator whose certificate does not name `host`.
    """
    port = port or (TLS_PORT if tls else DCSAP_PORT)
    addresses = {name: address for address, name in numbers.ROLES.items()}
    if role not in addresses:
        raise ValueError(f"there is no role {role!r}; {suggest(role, addresses)}")
    if not 0 < timeout <= numbers.LONGEST_TIMEOUT:
        raise ValueError(f"the time-out must be above 0 and at most {numbers.LONGEST_TIMEOUT} seconds")
    session = {
        numbers.SESSION_TIMEOUT: u32(math.ceil(timeout)),
        numbers.SESSION_CLIENT: u8(addresses[role]),
        numbers.SESSION_CACHE: boolean(cache),
        numbers.SESSION_ROW_LIMIT: u32(0),
    }
    async with contextlib.AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                connection = Connection(
                    *await asyncio.open_connection(host, port, ssl=tls, server_hostname=server_name)
                )
                stack.push_async_callback(connection.close)
                client = Client(connection, math.ceil(timeout), cache, urgent)
                await asyncio.gather(*(client.set(CONCENTRATOR, str(obis), value) for obis, value in session.items()))
        except OSError as error:
            raise ConnectionFailed(
                f"cannot reach a concentrator at {Endpoint(host, port)}: {describe(error)}"
            ) from None
        yield client


def _check(item: Item, result: Result) -> None:
    if result.code != Code.SUCCESS:
        raise AccessRefused(f"{item}: {code_name(result.code)}", result.code)


def _value(item: Item, result: Result) -> Data:
    _check(item, result)
    return axdr.decode(result.data or b"\x00")


def _scaler_item(item: Item) -> Item | None:
    index = units.scaler_attribute(item.class_id, item.index)
    return None if index is None else Item(item.class_id, item.obis, index)


def _scaler_unit(result: Result) -> ScalerUnit | None:
    with contextlib.suppress(TypeMismatch):
        return ScalerUnit.from_data(axdr.decode(result.data)) if result.data else None
    return None


def _reading(item: Item, data: Data, scaler: ScalerUnit | None) -> Reading:
    if scaler is None:
        return Reading(str(item), data, scaler_missing=_scaler_item(item) is not None)
    return Reading(str(item), data, scaler.scaler, scaler.symbol)


def _meter_info(entry: Data) -> MeterInfo:
    field = dict(zip(sorted(Field), entry.as_fields(len(Field)), strict=True))
    parent, level = field[Field.TOPOLOGY].as_fields(2)
    medium, contact = field[Field.MEDIUM].as_int(), field[Field.LAST_CONTACT].as_int(0, 0xFFFFFFFF)
    return MeterInfo(
        device_id=field[Field.DEVICE_ID].as_int(),
        name=printable(field[Field.NAME].as_bytes()),
        present=field[Field.PRESENT].as_bool(),
        medium=next((name for name, number in numbers.MEDIA.items() if number == medium), str(medium)),
        family=printable(field[Field.FAMILY].as_bytes()),
        firmware=printable(field[Field.FIRMWARE].as_bytes()),
        mac=field[Field.MAC].as_bytes().hex(":"),
        parent_id=parent.as_int(),
        level=level.as_int(),
        clock_offset=field[Field.CLOCK_OFFSET].as_int(),
        last_contact=datetime.fromtimestamp(contact, UTC) if contact else None,
        phase=field[Field.PHASE].as_int(),
        change_seq=field[Field.CHANGE_SEQ].as_int(),
        changed=datetime.fromtimestamp(DateTime.decode(field[Field.CHANGE_TIME].as_bytes()).unix(), UTC),
    )
