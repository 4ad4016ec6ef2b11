"""Overwrites the secrets in APDUs. Lengths stay as they are."""

from dataclasses import replace

from dcu.dlms import apdu, ciphering
from dcu.dlms.acse import AssociationRequest, Mechanism, ReleaseRequest
from dcu.dlms.ciphering import Ciphered, Protection
from dcu.dlms.cosem import HLS_REPLY, ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import InitiateRequest
from dcu.dlms.services import FirstRequestBlock, Item, Request, Service

_TAG_SIZE = 12
_LLS_SECRET = 7
_HEADER, _REQUEST_HEADER = 3, 13
_IN_THE_CLEAR = {0x0E, 0x0F, 0x10, 0x61, 0x63, 0xC2, 0xD8}
"""Refusals, notifications, and the answers to requests to open and release."""


def _stars(raw: bytes, keep: int = 0) -> bytes:
    return raw[:keep].ljust(len(raw), b"*")


def _is_secret(service: Service, item: Item) -> bool:
    if service is Service.GET:
        return item.class_id == ClassId.ASSOCIATION and item.index in (0, _LLS_SECRET)
    is_proof = service is Service.ACTION and replace(item, data=None) == HLS_REPLY
    return item.class_id in (ClassId.ASSOCIATION, ClassId.SECURITY_SETUP) and not is_proof


class Masker:
    """For the talk with one meter. Blocks and replies do not name their object, so it remembers the last request."""

    def __init__(self) -> None:
        self._is_secret = True  # until a request shows otherwise

    def mask(self, raw: bytes, *, uplink: bool) -> bytes:
        try:
            return self._mask(raw, uplink) if raw and raw[0] not in _IN_THE_CLEAR else raw
        except DecodeError:
            return _stars(raw, 1) if self._is_secret or not uplink else raw

    def _mask(self, raw: bytes, uplink: bool) -> bytes:
        if raw[0] in ciphering.TAGS:
            sealed = Ciphered.decode(raw)
            if Protection.ENCRYPTED in sealed.protection:
                return raw
            plain, tag = sealed.body[:-_TAG_SIZE], sealed.body[-_TAG_SIZE:]
            if plain[:1] and plain[0] in ciphering.TAGS:
                raise DecodeError("ciphered twice")
            return raw[: len(raw) - len(sealed.body)] + self.mask(plain, uplink=uplink) + tag
        match message := apdu.decode(raw):
            case AssociationRequest() | ReleaseRequest():
                return self._mask_greeting(raw, message)
            case InitiateRequest(dedicated_key=key):
                return raw.replace(key, _stars(key)) if key else raw
            case Request(service, _, items) | FirstRequestBlock(Request(service, _, items)):
                self._is_secret = any(_is_secret(service, item) for item in items)
                if service is Service.GET:
                    return raw
                return _stars(raw, _REQUEST_HEADER if len(items) == 1 else _HEADER) if self._is_secret else raw
            case GeneralBlock(data=data):
                self._is_secret |= bool(data) and not uplink
                return _stars(raw, len(raw) - len(data)) if self._is_secret else raw
        is_bare_answer = len(raw) <= 7  # too short to hold more than a result or a block number
        return _stars(raw, _HEADER) if self._is_secret and not (is_bare_answer and raw[0] != 0xC4) else raw

    def _mask_greeting(self, raw: bytes, message: AssociationRequest | ReleaseRequest) -> bytes:
        if inner := message.user_information:
            raw = raw.replace(inner, self.mask(inner, uplink=False))
        if isinstance(message, AssociationRequest) and message.secret and message.mechanism != Mechanism.HLS_GMAC:
            field = bytes([0x80, len(message.secret)])
            return raw.replace(field + message.secret, field + _stars(message.secret))
        return raw
