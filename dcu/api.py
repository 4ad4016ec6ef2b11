"""The public Python API: a DCSAP client. These names stay from release to release; all other modules may change.

async with connect("127.0.0.1", 16000) as dcu:
    reading = await dcu.read("SAG2030000001", "1.8.0")
    print(reading.scaled, reading.unit)
"""

from dcu.dcsap.client import AccessRefused, Client, MeterInfo, Reading, connect
from dcu.dcsap.connection import ConnectionFailed, DcsapError, DcuError
from dcu.dcsap.events import Event
from dcu.dcsap.framing import Status
from dcu.dlms.data import Data, Type

__all__ = [
    "AccessRefused",
    "Client",
    "ConnectionFailed",
    "Data",
    "DcsapError",
    "DcuError",
    "Event",
    "MeterInfo",
    "Reading",
    "Status",
    "Type",
    "connect",
]
