"""An APDU behind its LLC header, cut into information fields and put together again."""

from collections import deque

from dcu.dlms.cursor import DecodeError
from dcu.dlms.services import MAX_MESSAGE

TO_SERVER = b"\xe6\xe6\x00"
FROM_SERVER = b"\xe6\xe7\x00"


def cut(header: bytes, apdu: bytes, size: int) -> deque[bytes]:
    whole = header + apdu
    return deque(whole[start : start + size] for start in range(0, len(whole), size))


class Reassembly:
    def __init__(self, header: bytes, *, doubled: bool = False) -> None:
        """If `doubled`, the header may come twice."""
        self._header = header
        self._doubled = doubled
        self._received = bytearray()

    @property
    def begun(self) -> bool:
        return bool(self._received)

    def clear(self) -> None:
        self._received.clear()

    def add(self, segment: bytes, *, more: bool) -> bytes | None:
        """The APDU, once it is whole. After a DecodeError the next segment begins a new one."""
        self._received += segment
        if len(self._received) > MAX_MESSAGE + len(self._header) * (1 + self._doubled):
            self.clear()
            raise DecodeError(f"the segments add up to more than {MAX_MESSAGE} bytes")
        if more or not self._received:
            return None
        whole = bytes(self._received)
        self.clear()
        if not whole.startswith(self._header):
            raise DecodeError("the LLC header is missing")
        apdu = whole.removeprefix(self._header)
        return apdu.removeprefix(self._header) if self._doubled else apdu
