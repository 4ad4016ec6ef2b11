"""What a person does with one meter while waiting for it: reading it now, and switching its relay."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from enum import IntEnum

from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import TypeMismatch, i8
from dcu.dlms.errors import Refusal
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code, Item, Request, Result, Service, code_name
from dcu.events.log import EventLog
from dcu.meters import commands, reading
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.gate import Priority
from dcu.meters.job import Unanswered
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter
from dcu.security.credentials import Role, Secret
from dcu.security.keyring import Change, Keyring, describe

PATIENCE = 30.0
RELAY_STATE = Item(ClassId.DISCONNECT_CONTROL, Obis(0, 0, 96, 3, 10), 3)

_DISCONNECT, _RECONNECT = 1, 2


class NoAnswer(Exception):
    """Says why, in words for the person who waits."""

    def __init__(self, reason: str, *, is_in_doubt: bool = False) -> None:
        super().__init__(reason)
        self.is_in_doubt = is_in_doubt
        """The request may have arrived."""


class Relay(IntEnum):
    DISCONNECTED = 0
    CONNECTED = 1
    READY = 2
    """Open, until the customer closes it."""

    @classmethod
    def of(cls, result: Result) -> "Relay | None":
        with contextlib.suppress(TypeMismatch):
            return cls(axdr.decode(result.data).as_int(0, 2)) if result.data else None
        return None


@contextlib.asynccontextmanager
async def attending(meter: Meter) -> AsyncIterator[None]:
    """The meter is tried at once, however long it has been silent, and for a bounded time. Raises NoAnswer."""
    if meter.link is None:
        raise NoAnswer("it is not connected, so nothing was sent")
    meter.end_back_off()
    if (quiet := meter.ready_in()) >= PATIENCE:
        raise NoAnswer(f"its late replies may still come, so nothing was sent; try again in {quiet:.0f} s")
    try:
        async with asyncio.timeout(PATIENCE):
            yield
    except (TimeoutError, Unanswered, OutcomeUnknown):
        raise NoAnswer(f"it did not answer within {PATIENCE:.0f} s", is_in_doubt=True) from None
    except (HandshakeFailed, Inaccessible) as error:
        raise NoAnswer(f"it cannot be asked: {error}") from None
    except Deleted:
        raise NoAnswer("it was deleted meanwhile") from None


async def switch_relay(meter: Meter, connect: bool, events: EventLog, who: str) -> Relay | None:
    """The state that the meter then reports, since it may accept the order and stay open. Raises NoAnswer."""
    item = Item(RELAY_STATE.class_id, RELAY_STATE.obis, _RECONNECT if connect else _DISCONNECT, data=axdr.encode(i8(0)))
    order = "reconnect" if connect else "disconnect"
    async with attending(meter):
        events.audit(who, f"{meter}: ordered to {order} its relay", meter.record.device_id)
        try:
            answer = await commands.send(meter, Request(Service.ACTION, 0, (item,)), Role.MANAGEMENT, events, who)
        finally:
            await asyncio.shield(events.flush())
    if isinstance(answer, Refusal) or answer.results[0].code != Code.SUCCESS:
        raise NoAnswer(f"it refuses: {answer if isinstance(answer, Refusal) else code_name(answer.results[0].code)}")
    with contextlib.suppress(NoAnswer):
        async with attending(meter):
            return Relay.of(*await reading.read(meter, [RELAY_STATE], Priority.REQUESTED))
    return None


async def write_secrets(meter: Meter, role: Role, secrets: Mapping[Secret, bytes], keyring: Keyring, who: str) -> bool:
    """Ours, not the meter's. An empty one means the family's. Says whether they are on disk; raises ValueError."""
    if role is Role.PUBLIC or role not in meter.family.clients:
        raise ValueError(f"the family {meter.family.name} has no {role} client that takes keys")
    if wrong := [kind.label for kind, secret in secrets.items() if not kind.fits(secret)]:
        raise ValueError(f"the {wrong[0]} has the wrong length")
    record = meter.record
    what = ", ".join(f"{kind.label} {'written' if secret else 'cleared'}" for kind, secret in secrets.items())
    change = Change(record.name, role, secrets)
    return await keyring.change([change], who, f"{describe(record.name, role)}: {what}", record.device_id)
