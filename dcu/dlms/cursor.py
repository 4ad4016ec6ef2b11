"""Reading bytes with bounds checks, and the length field that A-XDR and BER share."""


class DecodeError(ValueError):
    """The other side sent bytes that break the encoding or one of our limits."""


def encode_length(length: int) -> bytes:
    if length < 0x80:
        return bytes([length])
    size = (length.bit_length() + 7) // 8
    return bytes([0x80 | size]) + length.to_bytes(size)


def length_at(raw: bytes, position: int) -> tuple[int, int]:
    """The length that starts at `position`, and the position after it."""
    if position >= len(raw):
        raise DecodeError("a length is missing")
    first = raw[position]
    if first < 0x80:
        return first, position + 1
    end = position + 1 + (first & 0x7F)
    if not 0x81 <= first <= 0x84 or end > len(raw):
        raise DecodeError("a length is malformed")
    return int.from_bytes(raw[position + 1 : end]), end


def counted(content: bytes) -> bytes:
    return encode_length(len(content)) + content


class Cursor:
    """A position in a message. Reading past the end raises DecodeError."""

    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.position = 0

    @property
    def remaining(self) -> int:
        return len(self.raw) - self.position

    def take(self, size: int) -> bytes:
        if size > self.remaining:
            raise DecodeError(f"the message ends {size - self.remaining} bytes early")
        self.position += size
        return self.raw[self.position - size : self.position]

    def uint(self, size: int = 1) -> int:
        return int.from_bytes(self.take(size))

    def flag(self) -> bool:
        return self.uint() != 0

    def length(self) -> int:
        length, self.position = length_at(self.raw, self.position)
        return length

    def counted(self) -> bytes:
        return self.take(self.length())

    def finish(self) -> None:
        if self.remaining:
            raise DecodeError(f"{self.remaining} bytes follow the end of the message")
