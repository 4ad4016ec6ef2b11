import math
from typing import NamedTuple


class Figure(NamedTuple):
    what: str
    ratio: float
    basis: str
    at_least: float = 0
    at_most: float = math.inf

    @property
    def met(self):
        return self.at_least <= self.ratio <= self.at_most

    def __str__(self):
        target = f"at least {self.at_least}" if self.at_least else f"at most {self.at_most}"
        verdict = (
            "" if (self.at_least, self.at_most) == (0, math.inf) else f"  [{target}: {'met' if self.met else 'MISSED'}]"
        )
        return f"{self.what}: {self.ratio:.2f} ({self.basis}){verdict}"
