"""A vendor's key list: CSV, however a spreadsheet has saved it. No error repeats a cell, since any may be a secret."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from dcu.files import decode_text
from dcu.security.credentials import MAX_PASSWORD, MECHANISMS, POLICIES, SECURED_ROLES, Role, Secret, parse_key

MAX_FILE = 8 * 1024 * 1024
MAX_ROWS = 20_000

_TITLE_ROWS = 50
_LONGEST_ROW = 256 * 1024
_LONGEST_NAME = 64
_METER, _SERIAL, _ROLE, _MAC, _PSK = "meter", "serial number", "role", "MAC address", "PSK"
_CHOICES: dict[str, tuple[str | None, Collection[str]]] = {
    _ROLE: (None, SECURED_ROLES),
    "mechanism": ("authentication", MECHANISMS),
    "policy": ("policy", POLICIES),
}
"""The setting that a column is for, and its values."""
_SPELLINGS = {
    _METER: "meter metername name ldn logicaldevicename devicename",
    _SERIAL: "serial serialnumber serialno meterserial meterserialnumber meterid meternumber meterno deviceid",
    _ROLE: "role association client",
    _MAC: "mac macaddress eui eui48 eui64",
    _PSK: "psk preshared g3psk duk deviceunique network",
    "mechanism": "mechanism authenticationmechanism",
    "policy": "policy securitypolicy",
    Secret.PASSWORD: "password lls llspassword llssecret",
    Secret.ENCRYPTION: "encryption ek guek uek unicast unicastencryption globalunicast globalunicastencryption "
    "blockcipher",
    Secret.AUTHENTICATION: "authentication auth ak gak globalauthentication",
    Secret.BROADCAST: "broadcast bk gbek broadcastencryption globalbroadcast globalbroadcastencryption",
    Secret.MASTER: "master mk kek keyencryption",
}
_COLUMNS = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_DELIMITERS = ",;\t|"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d{1,3}", re.IGNORECASE)


class KeyListError(Exception):
    pass


@dataclass(slots=True, repr=False)
class Row:
    number: int
    name: bytes
    role: Role
    secrets: dict[Secret, bytes] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    mac: bytes = b""
    network_key: bytes = b""


class KeyList(NamedTuple):
    rows: list[Row]
    """One for each meter and role."""
    network_keys: dict[bytes, bytes]
    """By MAC address."""
    ignored: list[str]
    """The titles of the columns that mean nothing to us."""


def parse(raw: bytes, *, own: bool = False) -> KeyList:
    """A list of the concentrator's `own` keys needs no names. Raises KeyListError."""
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise KeyListError("this is a workbook; save it as CSV")
    try:
        text = decode_text(raw, errors="replace")
    except ValueError as error:
        raise KeyListError(str(error)) from None
    titles, columns, records = _find_head(text, own)
    rows: dict[tuple[bytes, Role], Row] = {}
    nodes: dict[bytes, Row] = {}
    for number, cells in records:
        if _has_swallowed_a_row(cells):
            raise KeyListError(f"row {number} runs on into the next; is a quotation mark left open?")
        if any(cells) and not _is_comment(cells, columns) and cells != titles:
            if any(cells[len(titles) :]):
                raise KeyListError(f"row {number} has more cells than there are columns")
            if len(cells) <= max(columns.values()):
                raise KeyListError(f"row {number} has fewer cells than there are columns; is the file cut short?")
            row = _row(number, {column: cells[position] for column, position in columns.items()}, own)
            if row.secrets or row.settings:
                _merge(rows.setdefault((row.name.upper(), row.role), row), row)
            if row.network_key and (first := nodes.setdefault(row.mac, row)).network_key != row.network_key:
                raise KeyListError(f"row {number} has the MAC address of row {first.number}, but another PSK")
            if max(len(rows), len(nodes)) > MAX_ROWS:
                raise KeyListError(f"it has more than {MAX_ROWS} rows; import only this substation's meters")
    if not (rows or nodes):
        raise KeyListError("it has no rows below its column titles")
    network_keys = {mac: row.network_key for mac, row in nodes.items()}
    return KeyList(
        list(rows.values()), network_keys, [t for n, t in enumerate(titles) if t and n not in columns.values()]
    )


def _has_swallowed_a_row(cells: list[str]) -> bool:
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(mark) >= max(1, len(cells) - 1) for line in later_lines for mark in _DELIMITERS)


def _is_comment(cells: list[str], columns: dict[str, int]) -> bool:
    is_password = columns.get(Secret.PASSWORD) == 0 and any(cells[1:])
    return cells[0].startswith("#") and not is_password and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    number = size = 0

    def lines() -> Iterator[str]:
        nonlocal size
        for line in io.StringIO(text):
            if (size := size + len(line)) > _LONGEST_ROW:  # as cells, it would take twenty times its room
                raise KeyListError(f"row {number + 1} is far too long, so this is the wrong file")
            yield line

    try:
        for number, cells in enumerate(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1):
            size = 0
            yield number, list(map(_clean, cells))
    except csv.Error:
        raise KeyListError(f"row {number + 1} is not CSV; is a quotation mark left open?") from None


def _clean(cell: str) -> str:
    """Spreadsheets are made to keep digits as text by ="0123"."""
    cell = cell.replace("\ufeff", "").replace("\u200b", "").strip()
    return match[1] if (match := re.fullmatch(r'="(.*)"', cell)) else cell


def _column(title: str) -> str | None:
    """So "Encryption key (GUEK)" is understood by either part."""
    parts = (re.sub(r"[^a-z0-9]", "", part).removesuffix("hex") for part in title.lower().split("("))
    return next((_COLUMNS[word] for part in parts if (word := part.removesuffix("key")) in _COLUMNS), None)


def _find_head(text: str, own: bool) -> tuple[list[str], dict[str, int], Iterator[tuple[int, list[str]]]]:
    for delimiter in _DELIMITERS:
        records = _records(text, delimiter)
        for number, titles in islice(records, _TITLE_ROWS):
            found = [(column, position) for position, title in enumerate(titles) if (column := _column(title))]
            if _METER in dict(found):
                found = [(column, position) for column, position in found if column != _SERIAL]
            found = [(_METER if column == _SERIAL else column, position) for column, position in found]
            found = [(column, position) for column, position in found if column != _MAC or _PSK in dict(found)]
            columns = dict(found)
            if (own or {_METER, _MAC} & columns.keys()) and columns.keys() - {_METER, _MAC, _ROLE}:
                for column, position in found:
                    if columns[column] != position:
                        pair = f"columns {position + 1} and {columns[column] + 1}"
                        raise KeyListError(f"row {number}: {pair} both mean {_label(column)}; keep one")
                return titles, columns, records
    first = _ROLE if own else _METER
    raise KeyListError(f"no row has column titles, such as: {first}, encryption key, authentication key, master key")


def _label(column: str) -> str:
    return column.label if isinstance(column, Secret) else column


def _row(number: int, cells: dict[str, str], own: bool) -> Row:
    row = Row(number, b"", Role.MANAGEMENT)
    for column, cell in cells.items():
        try:
            if cell:
                _take(row, column, cell)
        except ValueError as error:
            raise KeyListError(f"row {number}, {_label(column)}: {error}") from None
    if not (row.secrets or row.settings or row.network_key):
        raise KeyListError(f"row {number} has no key or password")
    if (row.secrets or row.settings) and not (row.name or own):
        raise KeyListError(f"row {number}, {_METER}: must be its logical device name, but is missing")
    if row.network_key and not row.mac:
        raise KeyListError(f"row {number} has a PSK, but no MAC address")
    return row


def _take(row: Row, column: str, cell: str) -> None:
    if _ROUNDED.fullmatch(cell):
        raise ValueError("a spreadsheet has rounded it like a number; format the column as text and fill it again")
    if _SPREADSHEET_ERROR.fullmatch(cell):
        raise ValueError("holds a spreadsheet's error instead of a value")
    if "\ufffd" in cell:
        raise ValueError("has letters of an unknown encoding; save the file as UTF-8")
    if column == Secret.PASSWORD:
        if len(cell.encode()) > MAX_PASSWORD or not cell.isprintable():
            raise ValueError(f"must be one line of at most {MAX_PASSWORD} bytes")
        row.secrets[Secret.PASSWORD] = cell.encode()
        return
    cell = cell.removeprefix("'")
    if isinstance(column, Secret):
        row.secrets[column] = parse_key(cell)
    elif column == _PSK:
        row.network_key = parse_key(cell)
    elif column == _MAC:
        if not re.fullmatch(r"[0-9a-f]{12}|[0-9a-f]{16}", digits := re.sub(r"[\s:.-]|^0x", "", cell.lower())):
            raise ValueError("must be 12 hex digits for PRIME, or 16 for G3")
        row.mac = bytes.fromhex(digits)
    elif column == _METER:
        if not (cell.isascii() and cell.isprintable() and 0 < len(cell) <= _LONGEST_NAME):
            raise ValueError(f"must be its logical device name, of 1 to {_LONGEST_NAME} ASCII characters")
        row.name = cell.encode()
    else:
        setting, choices = _CHOICES[column]
        cell = Role.READING if cell.lower() == "reader" else cell
        if cell.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        if setting:
            row.settings[setting] = cell.lower()
        else:
            row.role = Role(cell.lower())


def _merge(first: Row, later: Row) -> None:
    given = {**first.secrets}, {**first.settings}
    first.secrets |= later.secrets
    first.settings |= later.settings
    if not (given[0].items() <= first.secrets.items() and given[1].items() <= first.settings.items()):
        what = _METER if first.name else _ROLE
        raise KeyListError(f"row {later.number} is for the same {what} as row {first.number}, but differs")
