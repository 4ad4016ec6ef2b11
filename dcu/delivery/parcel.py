"""What is handed to the connection."""

from collections.abc import Callable
from typing import NamedTuple


class Parcel(NamedTuple):
    """Messages that count as received only together."""

    bodies: list[bytes]
    end: Callable[[bool], None]
    """Is told once whether the head-end has them. Parcels end in the order in which they were taken."""
    rows: int = 0

    @property
    def is_alarm(self) -> bool:
        return not self.rows
