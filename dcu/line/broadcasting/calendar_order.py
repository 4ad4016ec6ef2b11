"""The calendar that the meters are to have, and how far each has come. A restart loses none of it."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple

from dcu.config.calendar import Part, dump_parts, load_parts
from dcu.dlms.data import Data, printable
from dcu.store import values
from dcu.store.database import Database

WHOLE = Part.NAME, Part.SEASONS, Part.WEEKS, Part.DAYS

_ORDER, _PROGRESS = "calendar order", "calendar progress"


class Aim(StrEnum):
    WRITE = auto()
    """The passive copy only: a head-end has yet to say when it is to be activated."""
    ACTIVATE = auto()
    WITHDRAW = auto()


class State(StrEnum):
    WAITING = auto()
    WRITTEN = auto()
    """Its passive copy has been read back, and is right."""
    SCHEDULED = auto()
    ACTIVE = auto()
    WITHDRAWN = auto()
    FAILED = auto()


class Progress(NamedTuple):
    state: State = State.WAITING
    way: str = ""
    """How it got the calendar: by broadcast, unicast or both. Empty if it had it already."""
    note: str = ""


@dataclass(slots=True)
class Order:
    who: str = ""
    ordered_at: int = 0
    parts: dict[Part, Data] = field(default_factory=dict)
    aim: Aim = Aim.WITHDRAW
    activation: int | None = None
    """Unix time, or None for at once."""
    progress: dict[int, Progress] = field(default_factory=dict)
    """By device id, like the next two, which the next order inherits."""
    armed: set[int] = field(default_factory=set)
    """These may have an activation time from us that is still to come."""
    torn: set[int] = field(default_factory=set)
    """These may have a part of a calendar from us, and lack another."""

    @property
    def name(self) -> str:
        return printable(self.parts[Part.NAME].as_bytes()) if Part.NAME in self.parts else ""

    @property
    def is_whole(self) -> bool:
        return all(part in self.parts for part in WHOLE)

    def note(self, device_id: int, **news: Any) -> None:
        """Changes these fields of a meter's progress."""
        self.progress[device_id] = self.progress[device_id]._replace(**news)

    def save(self, database: Database) -> None:
        parts = dump_parts(self.parts)
        values.put(database, _ORDER, [self.who, self.ordered_at, parts, self.aim, self.activation])
        self.save_progress(database)

    def save_progress(self, database: Database) -> None:
        """Grouped, since most meters fare alike."""
        alike: dict[Progress, list[int]] = {}
        for device_id, progress in self.progress.items():
            alike.setdefault(progress, []).append(device_id)
        values.put(database, _PROGRESS, [list(alike.items()), sorted(self.armed), sorted(self.torn)])

    @classmethod
    def load(cls, database: Database) -> "Order":
        if not (stored := values.get(database, _ORDER)):
            return cls()
        who, ordered_at, encoded, aim, activation = stored
        alike, armed, torn = values.get(database, _PROGRESS, [[], [], []])
        parts = load_parts(encoded)
        progress = {one: Progress(State(state), way, note) for (state, way, note), ids in alike for one in ids}
        if activation is not None:  # progress is stored only now and then
            armed += [one for one, each in progress.items() if each.state in (State.WAITING, State.WRITTEN)]
        return cls(who, ordered_at, parts, Aim(aim), activation, progress, set(armed), set(torn))
