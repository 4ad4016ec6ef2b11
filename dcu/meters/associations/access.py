"""Our access to one meter: its clients as family, configuration and keyring make them, and what it has refused."""

import asyncio
import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dcu.config.links import WiredSettings
from dcu.dlms.acse import Mechanism
from dcu.dlms.ciphering import Protection
from dcu.dlms.greeting import Cause, Rejected
from dcu.dlms.security import Flaw
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.meters.associations.client import Client
from dcu.meters.associations.guard import Guard
from dcu.meters.family import Family
from dcu.security.credentials import ROTATABLE, Role, Secret, Suite, Trouble
from dcu.security.keyring import Keyring, describe
from dcu.store.meters import MeterRecord

_HOLD_AFTER_REJECTION = 3600.0
_BY_CAUSE = {
    None: {Trouble.REJECTED},
    Cause.AUTHENTICATION: {Trouble.REJECTED},
    Cause.HLS: {Trouble.HLS},
    Cause.DECIPHERING: {Trouble.REJECTED, Trouble.DECIPHERING},
    Cause.COUNTER: {Trouble.REJECTED, Trouble.COUNTER},
}
_NO_FLAWS: Mapping[tuple[Role, Flaw], int] = {}
_BY_FLAW = {
    Flaw.REPLAY: (Trouble.COUNTER, Incident.REPLAY),
    Flaw.BAD_TAG: (Trouble.DECIPHERING, Incident.BAD_TAG),
    Flaw.UNPROTECTED: (Trouble.DECIPHERING, Incident.UNPROTECTED),
}


class _Known(NamedTuple):
    role: Role
    revision: int
    client: Client
    lacking: tuple[Secret, ...]


class Access:
    __slots__ = ("_events", "_held_until", "_keyring", "_known", "_record", "family", "flaws", "wired")

    def __init__(
        self, record: MeterRecord, family: Family, wired: WiredSettings | None, keyring: Keyring, events: EventLog
    ) -> None:
        self._record = record
        self.family = family
        self.wired = wired
        self._keyring = keyring
        self._events = events
        self._known: tuple[_Known, ...] = ()
        self._held_until: dict[Role, float] = {}
        self.flaws: Mapping[tuple[Role, Flaw], int] = _NO_FLAWS
        """Messages that were refused since the start."""

    def place(self, family: Family, wired: WiredSettings | None) -> None:
        if family is not self.family or wired != self.wired:
            self.family, self.wired = family, wired
            self._known = ()

    def secret(self, role: Role, kind: Secret) -> bytes:
        """Empty if there is none. The broadcast client and the master key default to management's."""
        entry, wired, template = self._keyring.find(self._record.name, role), self.wired, self.family.password
        if entry and (own := entry.get(kind)):
            return own
        if kind is Secret.PASSWORD:
            given = wired and role is Role.MANAGEMENT and wired.password
            return given or (template.for_meter(self._record.name) if template else b"")
        if role is not Role.MANAGEMENT and (role is Role.BROADCAST or kind is Secret.MASTER):
            return self.secret(Role.MANAGEMENT, kind)
        return self.family.keys.get(kind, b"")

    def suite(self, role: Role) -> Suite:
        suite, entry = self.family.clients[role].suite, self._keyring.find(self._record.name, role)
        if self.wired and self.wired.password and role is Role.MANAGEMENT:
            suite = replace(suite, authentication="lls", policy="none")
        elif suite.mechanism is Mechanism.LLS and not self.secret(role, Secret.PASSWORD):
            suite = replace(suite, authentication="none")
        return replace(suite, **entry.record.settings) if entry else suite  # type: ignore[arg-type]

    def client(self, role: Role) -> Client | None:
        """None if the family has no client in that role."""
        return self._look_up(role).client if role in self.family.clients else None

    def addresses(self) -> set[int]:
        """Of the clients that open associations."""
        return {self._address(role) for role in self.family.clients if role is not Role.BROADCAST}

    def role_at(self, address: int) -> Role | None:
        return next((role for role in self.family.clients if self._address(role) == address), None)

    def guard(self, role: Role) -> Guard:
        """Also for an association that is not secured now."""
        return self._look_up(role).client.guard or self._new_guard(role, self.suite(role))

    def push_protection(self, address: int) -> Protection:
        """A notification to a lesser client must not get round the management's policy."""
        rules = self.family.notifications
        if address in rules.open_clients:
            return Protection.NONE
        role = self.role_at(address)
        own = self.suite(role).protection if role and role is not Role.BROADCAST else Protection.NONE
        return own | self.suite(Role.MANAGEMENT).protection if rules.policy is None else rules.policy

    def hold(self, role: Role) -> str | None:
        """Why nothing may be sent in this role now."""
        *_, client, lacking = self._look_up(role)
        entry = self._keyring.find(self._record.name, role)
        if lacking:
            return f"there is no {' and no '.join(kind.label for kind in lacking)} for it; import the meter's keys"
        if client.guard and client.guard.is_worn_out:
            return "its key has run out of frame counters; rotate the key"
        if entry and entry.record.troubles:
            return entry.record.reason if entry.refused or self.is_paused(role) else None
        return None

    def is_paused(self, role: Role) -> bool:
        """Whether a hold ends by itself."""
        return self._held_until.get(role, -math.inf) > asyncio.get_running_loop().time()

    def troubles(self, role: Role) -> set[Trouble]:
        if role not in self.family.clients or role is Role.BROADCAST:
            return set()
        fatal, entry = {Trouble.FATAL} if self.hold(role) else set(), self._keyring.find(self._record.name, role)
        return fatal | set(map(Trouble, entry.record.troubles if entry else ()))

    def report(self, role: Role, incident: Incident, text: str) -> None:
        self._events.incident(incident, f"{describe(self._record.name, role)}: {text}", self._record.device_id)

    def report_hold(self, role: Role, reason: str) -> None:
        """A refusal is reported as it comes, but a hold for lack of keys only when somebody runs into it."""
        entry = self._keyring.entry(self._record.name, role)
        if reason != entry.record.reason:
            entry.record.reason = reason
            self.report(role, Incident.ASSOCIATION_REFUSED, reason)

    def note_rejection(self, role: Role, rejected: Rejected) -> bool:
        """Whether the role is on hold now. Meters lock out, so credentials that were refused are not tried unasked."""
        entry, pause = self._keyring.entry(self._record.name, role), rejected.pause
        if rejected.is_guess and entry.record.proven:  # credentials that have worked get one more try
            entry.record.proven = False
            self._held_until[role] = asyncio.get_running_loop().time() + _HOLD_AFTER_REJECTION
        elif rejected.cause:
            entry.refused = self._digest(role)
        elif pause := pause or _HOLD_AFTER_REJECTION * rejected.permanent:
            self._held_until[role] = asyncio.get_running_loop().time() + pause
        if rejected.cause or pause or Trouble.REJECTED not in entry.record.troubles:
            entry.record.reason = str(rejected)
            self.report(role, Incident.ASSOCIATION_REFUSED, f"it does not open: {rejected}")
            self._flag(role, _BY_CAUSE[rejected.cause], save=True)
        return bool(rejected.cause or pause)

    def note_flaw(self, role: Role, flaw: Flaw) -> None:
        trouble, incident = _BY_FLAW[flaw]
        self.flaws = {**self.flaws, (role, flaw): self.flaws.get((role, flaw), 0) + 1}
        self._flag(role, {trouble})
        self.report(role, incident, f"a message is refused: {flaw}")

    def note_success(self, role: Role) -> None:
        """An association has just been opened."""
        if entry := self._keyring.find(self._record.name, role):
            entry.forget_troubles()

    def forget_refusals(self) -> None:
        self._held_until.clear()
        for role in self.family.clients:
            self.note_success(role)
        for known in self._known:
            if known.client.guard:
                known.client.guard.strikes = 0

    def _flag(self, role: Role, troubles: set[Trouble], *, save: bool = False) -> None:
        entry = self._keyring.entry(self._record.name, role)
        if save or not troubles <= set(entry.record.troubles):
            entry.record.troubles = sorted({*entry.record.troubles, *troubles})
            entry.save()

    def _address(self, role: Role) -> int:
        return (self.wired and role is Role.MANAGEMENT and self.wired.client) or self.family.clients[role].address

    def _digest(self, role: Role) -> bytes:
        credentials = self._address(role), self.suite(role), [self.secret(role, kind) for kind in Secret]
        return hashlib.sha256(repr((credentials, self._keyring.title)).encode()).digest()

    def _look_up(self, role: Role) -> _Known:
        name, family = self._record.name, self.family
        entry = self._keyring.find(name, role)
        revision = entry.revision if entry else 0
        for known in self._known:
            if known.role == role and known.revision == revision:
                return known
        self._held_until.pop(role, None)
        if entry and entry.refused and entry.refused != self._digest(role):
            entry.forget_troubles()  # the configuration or the family file has changed since
        suite = self.suite(role)
        is_lls = suite.mechanism is Mechanism.LLS
        client = Client(
            self._address(role),
            self.secret(role, Secret.PASSWORD) if is_lls else None,
            family.conformance,
            family.assumed,
            family.idle_timeout,
            family.releases,
            self._new_guard(role, suite) if suite.needs else None,
        )
        lacking = tuple(kind for kind in [Secret.PASSWORD] * is_lls + suite.needs if not self.secret(role, kind))
        self._known = (*(known for known in self._known if known.role != role), _Known(role, revision, client, lacking))
        return self._known[-1]

    def _new_guard(self, role: Role, suite: Suite) -> Guard:
        inherited = {kind: self.secret(Role.MANAGEMENT, kind) for kind in ROTATABLE} if role is Role.BROADCAST else {}
        entry, rule = self._keyring.entry(self._record.name, role), self.family.clients[role]
        return Guard(self._keyring, entry, suite, rule, {**self.family.keys, **inherited}, partial(self.report, role))
