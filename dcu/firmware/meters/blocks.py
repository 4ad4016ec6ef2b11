"""Which blocks of an image one meter still needs. Each set of blocks is an integer, with bit n for block n."""

from collections.abc import Iterator
from typing import NamedTuple


class Received(NamedTuple):
    """What a meter says that it has."""

    blocks: int
    is_complete_account: bool
    """Otherwise it has named only its first gap."""


def numbers(blocks: int) -> Iterator[int]:
    while blocks:
        lowest = blocks & -blocks
        yield lowest.bit_length() - 1
        blocks ^= lowest


class Blocks:
    def __init__(self, count: int, *, just_initiated: bool) -> None:
        self.count = count
        self._all = self.lacking = (1 << count) - 1
        self.fresh = self._all
        """Those that were never sent, as against lost."""
        self.unconfirmed = 0
        """Sent since the meter last said what it has."""
        self._leftovers = 0
        self._is_new = True
        self._just_initiated = just_initiated

    @property
    def percent(self) -> int:
        return 100 * (self.count - self.lacking.bit_count()) // self.count

    def offered(self, number: int) -> None:
        self.fresh &= ~(1 << number)

    def sent(self, number: int) -> None:
        self.offered(number)
        self.lacking &= ~(1 << number)
        self._leftovers &= ~(1 << number)
        self.unconfirmed |= 1 << number

    def reconcile(self, received: Received, asked_about: int) -> None:
        """`asked_about` is what was unconfirmed when the meter was asked."""
        has = received.blocks & self._all
        if self._is_new and self._just_initiated:
            self._leftovers = has  # some meters keep blocks from an earlier try, which may be anything
        elif self._is_new:
            self.fresh &= ~((1 << has.bit_length()) - 1)
        self._is_new = False
        self.unconfirmed &= ~asked_about
        missing = self._all & ~has
        if not received.is_complete_account:
            missing = (self.lacking & missing) | (missing & -missing)
        self.lacking = (missing | self._leftovers) & ~self.unconfirmed
        self.fresh &= self.lacking
