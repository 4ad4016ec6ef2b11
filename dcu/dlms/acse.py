"""ACSE: opening and releasing an association, in BER.

The user information stays bytes, because it is an Initiate APDU only where the context has no ciphering.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import ClassVar

from dcu.dlms.cursor import Cursor, DecodeError, counted

_CONTEXT_OID = bytes.fromhex("608574050801")
_MECHANISM_OID = bytes.fromhex("608574050802")
_AUTHENTICATION_UNIT = b"\x07\x80"


class Context(IntEnum):
    LOGICAL_NAME = 1
    SHORT_NAME = 2
    LOGICAL_NAME_CIPHERED = 3
    SHORT_NAME_CIPHERED = 4


class Mechanism(IntEnum):
    NONE = 0
    LLS = 1
    HLS_GMAC = 5


class Verdict(IntEnum):
    ACCEPTED = 0
    REJECTED_PERMANENT = 1
    REJECTED_TRANSIENT = 2


class Diagnostic(IntEnum):
    NONE = 0
    NO_REASON_GIVEN = 1
    CONTEXT_NOT_SUPPORTED = 2
    CALLING_TITLE_NOT_RECOGNISED = 3
    MECHANISM_NOT_RECOGNISED = 11
    MECHANISM_REQUIRED = 12
    AUTHENTICATION_FAILURE = 13
    AUTHENTICATION_REQUIRED = 14


class _Ber(IntEnum):
    INTEGER = 0x02
    OCTET_STRING = 0x04
    OBJECT_IDENTIFIER = 0x06
    CHARACTER_STRING = 0x80  # the first choice of an authentication value
    SERVICE_USER = 0xA1  # the two sources of a diagnostic
    SERVICE_PROVIDER = 0xA2


class _Field(IntEnum):
    RELEASE_REASON = 0x80
    CONTEXT = 0xA1
    RESULT = 0xA2
    DIAGNOSTIC = 0xA3
    RESPONDING_TITLE = 0xA4
    CALLING_TITLE = 0xA6
    RESPONDER_REQUIREMENTS = 0x88
    RESPONDER_MECHANISM = 0x89
    SENDER_REQUIREMENTS = 0x8A
    SENDER_MECHANISM = 0x8B
    RESPONDING_SECRET = 0xAA
    CALLING_SECRET = 0xAC
    USER_INFORMATION = 0xBE


def _wrap(content: bytes | None, *tags: int) -> bytes:
    """`content` inside these tags, outermost first; nothing for None."""
    if content is None:
        return b""
    for tag in reversed(tags):
        content = bytes([tag]) + counted(content)
    return content


def _fields(raw: bytes) -> dict[int, bytes]:
    cursor, fields = Cursor(raw), {}
    while cursor.remaining:
        tag = cursor.uint()
        fields[tag] = cursor.counted()
    return fields


def _body(cursor: Cursor) -> dict[int, bytes]:
    cursor.take(1)
    return _fields(cursor.counted())


def _inner(content: bytes | None) -> bytes | None:
    """What is inside the one element that `content` holds."""
    return None if content is None else Cursor(content[1:]).counted()


def _last_arc(oid: bytes | None, prefix: bytes, what: str) -> int:
    if oid is None or oid[:-1] != prefix:
        raise DecodeError(f"the {what} name is missing or is not one of DLMS")
    return oid[-1]


def _encode_context(context: int) -> bytes:
    return _wrap(_CONTEXT_OID + bytes([context]), _Field.CONTEXT, _Ber.OBJECT_IDENTIFIER)


def _encode_mechanism(mechanism: int, requirements_tag: int, name_tag: int) -> bytes:
    if mechanism == Mechanism.NONE:
        return b""
    return _wrap(_AUTHENTICATION_UNIT, requirements_tag) + _wrap(_MECHANISM_OID + bytes([mechanism]), name_tag)


def _read_mechanism(name: bytes | None) -> int:
    return Mechanism.NONE if name is None else _last_arc(name, _MECHANISM_OID, "mechanism")


def _encode_user_information(content: bytes | None) -> bytes:
    return _wrap(content, _Field.USER_INFORMATION, _Ber.OCTET_STRING)


@dataclass(frozen=True, slots=True)
class AssociationRequest:
    """AARQ. The secret is the password for LLS and the challenge for HLS."""

    TAG: ClassVar[int] = 0x60

    user_information: bytes | None = field(repr=False)
    context: int = Context.LOGICAL_NAME
    mechanism: int = Mechanism.NONE
    secret: bytes | None = field(default=None, repr=False)
    system_title: bytes | None = None

    def encode(self) -> bytes:
        return _wrap(
            _encode_context(self.context)
            + _wrap(self.system_title, _Field.CALLING_TITLE, _Ber.OCTET_STRING)
            + _encode_mechanism(self.mechanism, _Field.SENDER_REQUIREMENTS, _Field.SENDER_MECHANISM)
            + _wrap(self.secret, _Field.CALLING_SECRET, _Ber.CHARACTER_STRING)
            + _encode_user_information(self.user_information),
            self.TAG,
        )

    @classmethod
    def read(cls, cursor: Cursor) -> "AssociationRequest":
        fields = _body(cursor)
        return cls(
            _inner(fields.get(_Field.USER_INFORMATION)),
            _last_arc(_inner(fields.get(_Field.CONTEXT)), _CONTEXT_OID, "context"),
            _read_mechanism(fields.get(_Field.SENDER_MECHANISM)),
            _inner(fields.get(_Field.CALLING_SECRET)),
            _inner(fields.get(_Field.CALLING_TITLE)),
        )


@dataclass(frozen=True, slots=True)
class AssociationResponse:
    """AARE."""

    TAG: ClassVar[int] = 0x61

    verdict: int
    diagnostic: int = Diagnostic.NONE
    user_information: bytes | None = None
    context: int = Context.LOGICAL_NAME
    mechanism: int = Mechanism.NONE
    challenge: bytes | None = None
    system_title: bytes | None = None
    from_provider: bool = False
    """The diagnostic comes from the ACSE layer itself, whose numbers are not those of Diagnostic."""

    def encode(self) -> bytes:
        source = _Ber.SERVICE_PROVIDER if self.from_provider else _Ber.SERVICE_USER
        return _wrap(
            _encode_context(self.context)
            + _wrap(bytes([self.verdict]), _Field.RESULT, _Ber.INTEGER)
            + _wrap(bytes([self.diagnostic]), _Field.DIAGNOSTIC, source, _Ber.INTEGER)
            + _wrap(self.system_title, _Field.RESPONDING_TITLE, _Ber.OCTET_STRING)
            + _encode_mechanism(self.mechanism, _Field.RESPONDER_REQUIREMENTS, _Field.RESPONDER_MECHANISM)
            + _wrap(self.challenge, _Field.RESPONDING_SECRET, _Ber.CHARACTER_STRING)
            + _encode_user_information(self.user_information),
            self.TAG,
        )

    @classmethod
    def read(cls, cursor: Cursor) -> "AssociationResponse":
        fields = _body(cursor)
        verdict, source = _inner(fields.get(_Field.RESULT)), fields.get(_Field.DIAGNOSTIC)
        diagnostic = _inner(_inner(source))
        if not (verdict and source and diagnostic) or len(verdict + diagnostic) != 2:
            raise DecodeError("the AARE has no proper result")
        try:
            user_information = _inner(fields.get(_Field.USER_INFORMATION))
        except DecodeError:
            if verdict[0] == Verdict.ACCEPTED:
                raise
            user_information = None  # meters garble it when they refuse, and the refusal stands
        return cls(
            verdict[0],
            diagnostic[0],
            user_information,
            _last_arc(_inner(fields.get(_Field.CONTEXT)), _CONTEXT_OID, "context"),
            _read_mechanism(fields.get(_Field.RESPONDER_MECHANISM)),
            _inner(fields.get(_Field.RESPONDING_SECRET)),
            _inner(fields.get(_Field.RESPONDING_TITLE)),
            source[0] == _Ber.SERVICE_PROVIDER,
        )


@dataclass(frozen=True, slots=True)
class ReleaseRequest:
    """RLRQ."""

    TAG: ClassVar[int] = 0x62

    reason: int | None = 0
    user_information: bytes | None = field(default=None, repr=False)

    def encode(self) -> bytes:
        return _encode_release(self)

    @classmethod
    def read(cls, cursor: Cursor) -> "ReleaseRequest":
        return cls(*_read_release(cursor))


@dataclass(frozen=True, slots=True)
class ReleaseResponse:
    """RLRE."""

    TAG: ClassVar[int] = 0x63

    reason: int | None = 0
    user_information: bytes | None = None

    def encode(self) -> bytes:
        return _encode_release(self)

    @classmethod
    def read(cls, cursor: Cursor) -> "ReleaseResponse":
        return cls(*_read_release(cursor))


def _encode_release(release: ReleaseRequest | ReleaseResponse) -> bytes:
    reason = None if release.reason is None else bytes([release.reason])
    return _wrap(_wrap(reason, _Field.RELEASE_REASON) + _encode_user_information(release.user_information), release.TAG)


def _read_release(cursor: Cursor) -> tuple[int | None, bytes | None]:
    fields = _body(cursor)
    reason = fields.get(_Field.RELEASE_REASON)
    return reason[-1] if reason else None, _inner(fields.get(_Field.USER_INFORMATION))
