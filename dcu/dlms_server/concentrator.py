"""Logical device 1: the standard's objects of the concentrator, beside those that DCSAP has."""

import asyncio

from dcu.config.dlms import IDLE_TIMEOUTS
from dcu.dlms import axdr
from dcu.dlms.cosem import DEVICE_NAME, Attribute, ClassId, CosemObject, ObjectTable, constant
from dcu.dlms.data import Data, array, octets, structure, u8, u16
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Request, Response
from dcu.dlms_server.addresses import CONCENTRATOR
from dcu.dlms_server.alarms import error_register
from dcu.dlms_server.clients import Client
from dcu.dlms_server.clock import clock_object
from dcu.dlms_server.logs import log_objects
from dcu.dlms_server.object_list import Entry, association_object, read_only
from dcu.dlms_server.parts import Caller, Parts
from dcu.dlms_server.security_setups import COUNTERS
from dcu.objects import numbers
from dcu.objects.devices import ask
from dcu.objects.host import outcome_of
from dcu.objects.session import SessionSettings

MAX_CONNECTIONS = 16
"""On each port."""

SAP_ASSIGNMENT = Obis(0, 0, 41, 0, 0)
_FIRMWARE_ID = Obis(1, 0, 0, 2, 0)
_TCP_UDP_SETUP = Obis(0, 0, 25, 0, 0)
_SEGMENT = 1460
_AT_A_TIME = 100
"""Entries of the SAP assignment. Anybody may read it, and it must not hold up the modem."""
_PUBLIC = {DEVICE_NAME.obis, SAP_ASSIGNMENT, *COUNTERS}


def for_client(client: Client, objects: list[CosemObject]) -> list[CosemObject]:
    """Rights are kept by leaving out what a client may not use, so its object list cannot differ from them."""
    if client is Client.PUBLIC:
        objects = [target for target in objects if target.obis in _PUBLIC]
    return objects if client in (Client.MANAGEMENT, Client.PRE_ESTABLISHED) else read_only(objects)


async def ask_table(table: ObjectTable, request: Request, client: Client) -> Response:
    """The public client is not told what else there is."""

    def permits(item: Item) -> bool:
        return client is not Client.PUBLIC or table.find(item.class_id, item.obis) is not None

    return await ask(table, request, permits)


def sap_assignment(parts: Parts) -> CosemObject:
    async def listing() -> bytes:
        meters = [(address, meter.record.name) for address, meter in await parts.addresses.listing()]
        devices = [(CONCENTRATOR, parts.host.identity.name.encode()), *meters]
        encoded: list[bytes] = []
        for address, name in devices:
            encoded.append(axdr.encode(structure(u16(address), octets(name))))
            if len(encoded) % _AT_A_TIME == 0:
                await asyncio.sleep(0)
        return axdr.join_array(encoded)

    return CosemObject(ClassId.SAP_ASSIGNMENT, SAP_ASSIGNMENT, {2: Attribute(listing)})


class Concentrator:
    """As one association sees it."""

    def __init__(self, parts: Parts, caller: Caller) -> None:
        self._client, who = caller.client, str(caller.peer)
        shared = parts.devices.concentrator(SessionSettings(caller.peer))
        objects = [
            *(target for target in shared if not numbers.is_of_session(target.obis)),
            sap_assignment(parts),
            clock_object(parts.clock, parts.zone, parts.host.time, who, may_set=parts.may_set_clock),
            *parts.setups.objects(caller.client.role, caller.title, who, with_methods=True),
            _tcp_udp_setup(parts, caller),
            CosemObject(ClassId.DATA, _FIRMWARE_ID, {2: constant(octets(parts.version))}),
            *log_objects(parts.events, parts.zone),
            error_register(parts.troubles),
            *(target for alarms in parts.alarms for target in alarms.objects(who)),
        ]
        association = association_object(caller.client, CONCENTRATOR, caller.terms, self._object_list)
        self._table = ObjectTable([association, *for_client(caller.client, objects)])

    async def answer(self, request: Request) -> Response:
        return await ask_table(self._table, request, self._client)

    def _object_list(self) -> Data:
        return array(Entry.of(target).to_data() for target in self._table)


def _tcp_udp_setup(parts: Parts, caller: Caller) -> CosemObject:
    async def set_timeout(value: Data) -> None:
        seconds, who = value.as_int(IDLE_TIMEOUTS[0], IDLE_TIMEOUTS[-1]), str(caller.peer)
        await outcome_of(parts.idle_timeout.change(seconds, who), who, "idle time-out")

    attributes = {
        2: constant(u16(caller.port)),
        3: constant(octets(bytes(6))),
        4: constant(u16(_SEGMENT)),
        5: constant(u8(MAX_CONNECTIONS)),
        6: Attribute(lambda: u16(parts.idle_timeout.value), set_timeout),
    }
    return CosemObject(ClassId.TCP_UDP_SETUP, _TCP_UDP_SETUP, attributes)
