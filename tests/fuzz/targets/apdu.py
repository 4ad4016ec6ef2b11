"""APDUs, ACSE among them, raise only DecodeError, and encode to bytes that give them again.

A trace masks any bytes without changing their length, and describes them in one printable line.
"""

import contextlib

from dcu.dlms import apdu, ciphering
from dcu.dlms.ciphering import Ciphered, Protection, Sender
from dcu.dlms.cursor import DecodeError
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.trace.describing import describe
from dcu.trace.masking import Masker
from tests.fuzz import inputs, samples

_KEY, _SENDER = bytes(16), Sender(b"12345678", 1)


def seeds():
    plain = [*samples.others(), *(message for talk in samples.services() for message in talk)]
    sealed = [ciphering.seal(raw, kind, _KEY, _KEY, _SENDER) for raw in plain[::9] for kind in Protection]
    wrapped = Wrapped(16, 1, plain[0]).encode() * 2
    return [*plain, *sealed, wrapped, *inputs.vectors("dlms", "spodes", "peer-recordings")]


def check(data):
    masker = Masker()
    for uplink in (False, True):
        masked = masker.mask(data, uplink=uplink)
        assert len(masked) == len(data)
        assert describe(masked).isprintable()
    with contextlib.suppress(DecodeError):
        assert data.startswith(b"".join(map(Wrapped.encode, inputs.in_any_pieces(data, lambda: Unwrapper().feed))))
    is_ciphered = data[:1] and data[0] in ciphering.TAGS
    decode, encode = (Ciphered.decode, Ciphered.encode) if is_ciphered else (apdu.decode, apdu.encode)
    try:
        message = decode(data)
    except DecodeError:
        return False
    assert decode(encode(message)) == message
    return True
