"""Why a meter is in trouble, and what to check. A trouble that merely follows from another is left out."""

from collections.abc import Iterator
from datetime import date, timedelta
from enum import StrEnum, auto
from typing import NamedTuple

from dcu.config.collection import Kind
from dcu.dlms.services import code_name
from dcu.firmware.status import Status
from dcu.meters.links.power_line import mac_of
from dcu.meters.meter import Meter
from dcu.profiles.reports.completeness import midnight
from dcu.profiles.reports.ledger import Entry, State
from dcu.security.credentials import Role
from webui.filters import duration, plural, sentence
from webui.parts import Parts

_FAILURES = 3
_OVERDUE = 12 * 3600
"""How long after its end a day may wait for its collection."""


class Trouble(StrEnum):
    """The gravest first."""

    DENIED = auto()
    GONE = auto()
    UNHEARD = auto()
    KEYS = auto()
    UNREAD = auto()
    CLOCK = auto()
    UPDATE = auto()
    GAPS = auto()


class Wording(NamedTuple):
    tone: str
    label: str
    headline: str
    """It follows a number of meters."""
    check: str


WORDINGS = {
    Trouble.DENIED: Wording(
        "bad",
        "Shut out",
        "shut out of the network",
        "If that is not meant, change the allow and deny lists under Network.",
    ),
    Trouble.GONE: Wording(
        "bad",
        "Gone",
        "gone from the network",
        "Check the meter's fuse and supply, then the line for noise. A meter that has power joins again by itself.",
    ),
    Trouble.UNHEARD: Wording(
        "bad",
        "Silent",
        "connected but not answering",
        "Look for a source of noise near the meter, and at the meters that relay for it. Then try Read now.",
    ),
    Trouble.KEYS: Wording(
        "bad",
        "Keys",
        "with a password or keys missing or refused",
        "Enter the right ones on the meter's Keys page, or import its key list under Network.",
    ),
    Trouble.UNREAD: Wording(
        "warn",
        "Not read",
        "with days that are not read yet",
        "Check that a task collects its load profile, and that its link is good. A long backlog can take days.",
    ),
    Trouble.CLOCK: Wording(
        "warn",
        "Clock off",
        "with a clock that is off",
        "Small errors are corrected at the next collection, if its family allows. Else set the clock from the "
        "head-end, and check the meter's battery.",
    ),
    Trouble.UPDATE: Wording(
        "warn", "Update failed", "with a failed firmware update", "Check the image, and start it again under Firmware."
    ),
    Trouble.GAPS: Wording(
        "warn",
        "Rows missing",
        "with rows missing for yesterday",
        "The meter itself has no such rows. Look in its events for a power cut or a change of its clock.",
    ),
}


class Finding(NamedTuple):
    trouble: Trouble
    what: str
    advice: str = ""
    """In place of the usual."""

    def data(self) -> dict[str, str]:
        wording = WORDINGS[self.trouble]
        return {
            "kind": str(self.trouble),
            "tone": wording.tone,
            "label": wording.label,
            "what": self.what,
            "check": self.advice or wording.check,
        }


class Days(NamedTuple):
    """What matters here of a meter's entries in the ledger."""

    first_owed: date | None = None
    gaps_yesterday: int = 0
    share: float | None = None
    """Of the expected rows, those that are stored."""

    @classmethod
    def of(cls, entries: list[Entry | None]) -> "Days":
        known, last = [entry for entry in entries if entry], entries[-1]
        owed = next((date.fromordinal(entry.ordinal) for entry in known if entry.state.is_owed), None)
        expected = sum(entry.expected for entry in known)
        share = sum(entry.present for entry in known) / expected if expected else 0 if owed else None
        return cls(owed, last.expected - last.present if last and last.state is State.GAPS else 0, share)


def examine(parts: Parts, meter: Meter, days: Days) -> list[Finding]:
    found = [*_reach(parts, meter), *_keys(meter)]
    found += [*([] if found else _unread(parts, meter, days)), *_clock(parts, meter), *_update(parts, meter)]
    if days.gaps_yesterday:
        found.append(Finding(Trouble.GAPS, f"It has no row for {plural(days.gaps_yesterday, 'period')} of yesterday."))
    return found


def _reach(parts: Parts, meter: Meter) -> Iterator[Finding]:
    record, network, now = parts.registry.current(meter), parts.network, parts.clock.now()
    is_on_line = network is not None and record.medium == network.medium
    silence = now - (record.last_contact or record.change_time)
    if network and is_on_line and not network.admission.admits(mac_of(record)):
        yield Finding(Trouble.DENIED, "The allow and deny lists do not let it join the network.")
    elif not record.present:
        what, advice = f"It has been gone for {duration(max(now - record.change_time, 60) // 60 * 60)}.", ""
        parent = parts.registry.get(record.parent_id)
        if meter.wired:
            advice = f"Check its supply, its cable, and that it is still at {record.location}."
        elif not is_on_line:
            advice = "Its modem or wired link is no longer configured. Put that back, or delete the meter."
        elif network and not network.links.is_up:
            advice = "The concentrator's own modem is down: mend that first."
        elif parent and not parent.record.present:
            advice = f"{parent}, which relayed for it, is gone too. Start there: they may share a fuse."
        yield Finding(Trouble.GONE, what, advice)
    elif record.unheard and silence > parts.settings.unheard_after:
        yield Finding(Trouble.UNHEARD, f"It is connected, but has not answered for {duration(silence // 60 * 60)}.")
    elif meter.failures >= _FAILURES:
        yield Finding(Trouble.UNHEARD, f"It is connected, but the last {meter.failures} requests did not get through.")


def _keys(meter: Meter) -> Iterator[Finding]:
    for role in dict.fromkeys([meter.family.collect_as, Role.MANAGEMENT]):
        if reason := meter.access.hold(role):
            effect = "It cannot be read" if role is meter.family.collect_as else "It takes no commands"
            yield Finding(Trouble.KEYS, sentence(f"{effect}: {reason}"))
            return


def _unread(parts: Parts, meter: Meter, days: Days) -> Iterator[Finding]:
    profile, now = parts.cache.first_of(meter, Kind.LOAD), parts.clock.now()
    if profile and profile.error is not None:
        advice = "Check that its family names the right profile, and that the client may read it."
        yield Finding(Trouble.UNREAD, f"Its load profile could not be read: {code_name(profile.error)}.", advice)
    elif days.first_owed and not (profile and profile.newest):
        if now - meter.record.change_time > _OVERDUE:
            yield Finding(Trouble.UNREAD, "Its load profile has never been read.")
    elif days.first_owed and now - midnight(days.first_owed + timedelta(1), parts.settings.zone) > _OVERDUE:
        yield Finding(Trouble.UNREAD, f"Its load profile is not read in full from {days.first_owed} on.")


def _clock(parts: Parts, meter: Meter) -> Iterator[Finding]:
    offset = meter.record.clock_offset
    if abs(offset) > parts.settings.clock.correct_above and parts.keeper.time_is_valid:
        yield Finding(Trouble.CLOCK, f"Its clock is {duration(abs(offset))} {'ahead' if offset > 0 else 'behind'}.")


def _update(parts: Parts, meter: Meter) -> Iterator[Finding]:
    update = parts.campaigns.record(meter)
    if update.status.number < 0 and update.status is not Status.ABORTED:
        yield Finding(Trouble.UPDATE, sentence(f"Its update failed: {update.note or update.status.replace('_', ' ')}"))
