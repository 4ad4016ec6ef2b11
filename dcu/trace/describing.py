"""An APDU in one line. It shows no value that a request carries."""

import contextlib
import re

from dcu.dlms import apdu, axdr, ciphering
from dcu.dlms.acse import AssociationRequest, AssociationResponse, Mechanism
from dcu.dlms.ciphering import Ciphered, Protection
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import CONTAINERS, Data, printable
from dcu.dlms.errors import Refusal
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.notifications import DataNotification, EventNotification
from dcu.dlms.services import (
    FirstRequestBlock,
    Request,
    RequestBlock,
    Response,
    ResponseBlock,
    ResponseBlockAck,
    Result,
    code_name,
)

_SHOWN = 4
_LONGEST_VALUE = 32
_TAG_SIZE = 12
_SERVICES = {0xC1: "set", 0xC3: "action", 0xC4: "get response", 0xC5: "set response", 0xC7: "action response"}


def describe(masked: bytes) -> str:
    try:
        if masked[:1] and masked[0] in ciphering.TAGS:
            return _ciphered(Ciphered.decode(masked))
        return _plain(apdu.decode(masked))
    except DecodeError as error:
        if not masked.endswith(b"*"):
            return f"unreadable: {error}"
    with contextlib.suppress(DecodeError):
        if isinstance(head := apdu.decode(masked[:13] + b"\0"), Request):
            return f"{_plain(head)}, masked"
    return f"{_SERVICES.get(masked[0], 'message')}, masked"


def _ciphered(sealed: Ciphered) -> str:
    protection = {Protection.BOTH: "authenticated and encrypted"}.get(sealed.protection, str(sealed.protection.name))
    words = f"{protection.lower()} under the {sealed.under.name.lower()} key, counter {sealed.counter}"
    inner = sealed.body[:-_TAG_SIZE]
    is_legible = sealed.protection is Protection.AUTHENTICATED and inner and inner[0] not in ciphering.TAGS
    return f"{describe(inner)}; {words}" if is_legible else words


def _some(parts: list[str]) -> str:
    return ", ".join(parts[:_SHOWN]) + f" and {len(parts) - _SHOWN} more" * (len(parts) > _SHOWN)


def _value(data: Data) -> str:
    if data.type in CONTAINERS:
        return f"{data.type.name.lower()} of {len(data.value)}"
    if not isinstance(data.value, bytes | str):
        return str(data.value)
    raw = data.value if isinstance(data.value, bytes) else data.value.encode("utf-8", "backslashreplace")
    text = printable(raw[:_LONGEST_VALUE])
    return (raw[:_LONGEST_VALUE].hex() if "\\" in text else f'"{text}"') + "..." * (len(raw) > _LONGEST_VALUE)


def _result(result: Result) -> str:
    return _value(axdr.decode(result.data)) if result.data else code_name(result.code)


def _plain(message: apdu.Apdu) -> str:
    match message:
        case AssociationRequest(mechanism=number):
            mechanism = next((each.name for each in Mechanism if each == number), f"mechanism {number}")
            return f"AARQ, authentication {mechanism.lower().replace('_', '-')}"
        case AssociationResponse(verdict=verdict, diagnostic=diagnostic):
            return f"AARE, {'rejected' if verdict else 'accepted'}" + f", diagnostic {int(diagnostic)}" * bool(
                diagnostic
            )
        case Request(service, _, items) | FirstRequestBlock(Request(service, _, items)):
            return (
                f"{service.name.lower()} {_some([str(item) + ' selectively' * bool(item.selection) for item in items])}"
            )
        case Response(service, _, results):
            return f"{service.name.lower()} response: {_some(list(map(_result, results)))}"
        case RequestBlock(service, _, block) | ResponseBlock(service, _, block):
            return f"{service.name.lower()} block {block.number}" + ", the last" * block.last
        case ResponseBlockAck(number=number):
            return f"next block after {number}"
        case GeneralBlock(last=last, number=number, acknowledged=acknowledged):
            return f"general block {number}{', the last' * last}, acknowledging {acknowledged}"
        case DataNotification(body=body):
            return f"data notification: {_value(axdr.decode(body))}"
        case EventNotification(item=item):
            return f"event notification of {item}"
    return (
        str(message) if isinstance(message, Refusal) else re.sub("(?<=.)(?=[A-Z])", " ", type(message).__name__).lower()
    )
