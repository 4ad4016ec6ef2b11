"""Where everything goes in the picture of the network.

It is as narrow as a phone and of bounded height, however many nodes there are. The relays that matter most get a row
each, indented below the one that relays for them. Every other node is a mark below its relay's row.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from dcu.line.tree import Branch, Health

WIDTH = 340
MOST_ROWS = 24

_DEEPEST = 6
_INDENT = 18
_MARGIN = 12
_ROW = 28
_PITCH = 15
_LINES_OF_MARKS = 3
_ROOM_FOR_COUNT = 4
"""In marks."""


class Spot(NamedTuple):
    branch: Branch
    x: int
    y: int

    @property
    def shape(self) -> str:
        """Of a mark. A relay's stands for all that is behind it too."""
        branch = self.branch
        if branch.children and branch.health is not Health.GONE:
            return "troubled-relay" if _trouble(branch) != (0, 0) else "relay"
        return branch.health


class Row(NamedTuple):
    head: Spot
    above: Spot | None
    """The row of its relay."""
    marks: list[Spot]
    left_out: int
    """Nodes that it relays for directly, and for which there is no room. Their number goes after the last mark."""


class Picture(NamedTuple):
    rows: list[Row]
    height: int
    width: int = WIDTH


def draw(top: Branch) -> Picture:
    with_row, rows, y = _with_a_row(top), [], _ROW // 2

    def place(branch: Branch, above: Spot | None) -> None:
        nonlocal y
        head = Spot(branch, above.x + _INDENT if above else _MARGIN, y)
        others = sorted((child for child in branch.children if child not in with_row), key=_trouble, reverse=True)
        marks = list(_marks(others, head))
        rows.append(Row(head, above, marks, len(others) - len(marks)))
        y = marks[-1].y + _ROW if marks else y + _ROW
        for child in branch.children:
            if child in with_row:
                place(child, head)

    place(top, None)
    return Picture(rows, y - _ROW // 2)


def _trouble(branch: Branch) -> tuple[int, int]:
    return branch.gone_behind + (branch.health is Health.GONE), branch.weak_behind + (branch.health is Health.WEAK)


def _with_a_row(top: Branch) -> set[Branch]:
    """In a small network every node. Otherwise the relays with the most meters gone, and then the busiest."""
    is_small, arrivals = top.behind <= MOST_ROWS, itertools.count()
    chosen: set[Branch] = set()
    waiting = [(0, 0, next(arrivals), 0, top)]
    while waiting and len(chosen) <= MOST_ROWS:
        *_, depth, branch = heapq.heappop(waiting)
        chosen.add(branch)
        for child in branch.children if depth < _DEEPEST else ():
            if is_small or child.children:
                heapq.heappush(waiting, (-_trouble(child)[0], -child.behind, next(arrivals), depth + 1, child))
    return chosen


def _marks(branches: list[Branch], head: Spot) -> Iterator[Spot]:
    left = head.x + _INDENT
    across = (WIDTH - left) // _PITCH
    room = across * _LINES_OF_MARKS
    for number, branch in enumerate(branches if len(branches) <= room else branches[: room - _ROOM_FOR_COUNT]):
        line, column = divmod(number, across)
        yield Spot(branch, left + column * _PITCH, head.y + 19 + line * _PITCH)
