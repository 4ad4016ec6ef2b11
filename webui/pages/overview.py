"""Is this unit healthy, and which meters are not?"""

import asyncio
import math
from collections.abc import Iterator
from itertools import islice

from dcu.config.host import POWER_FAIL
from dcu.config.values import DAY
from dcu.objects.concentrator import raised_flags
from dcu.objects.numbers import StatusFlag
from dcu.security.certificates import moment
from dcu.security.tls import WARNING
from webui.filters import duration, plural, sentence, size
from webui.pages.meters.diagnosis import WORDINGS
from webui.pages.meters.names import naming
from webui.pages.meters.watch import Watch, watch_of
from webui.parts import Parts
from webui.routing import Data, Request, Role, view

_NAMED = 5
_HOUR = 3600
_CERTIFICATES = "/settings/certificates"


def _problem(kind: str, tone: str, what: str, check: str, page: str | None = None) -> Data:
    return {"kind": kind, "tone": tone, "what": what, "check": check, "page": page, "meters": []}


def _cabinet(parts: Parts) -> Iterator[Data]:
    for name, contact in parts.host.inputs.items():
        if contact.problem:
            what = sentence(f"The input \u201c{name}\u201d cannot be read: {contact.problem}")
            yield _problem("input", "warn", what, "Check its device in the configuration, and the rights to it.")
        elif contact.active and name == POWER_FAIL:
            yield _problem("power", "bad", "The unit's power is failing.", "Check its supply and its fuses now.")
        elif contact.active:
            check = "Close it before you leave. If you did not open it, the events say when that was."
            yield _problem("cover", "warn", f"The {name} cover is open.", check, "/events")


def _storage(parts: Parts, flags: set[StatusFlag]) -> Iterator[Data]:
    if failure := parts.database.failure:
        check = "Changes are held in memory only, so do not restart. Make room on the disk, and run dcu doctor."
        yield _problem("storage", "bad", sentence(f"The database cannot be written: {failure}"), check)
    elif parts.retention.blocked:
        what = f"Collection has stopped, since the disk has only {size(parts.database.free_bytes())} free."
        yield _problem("storage", "bad", what, "Make room. The meters keep their rows meanwhile.")
    elif parts.retention.storage_is_short:
        what = "The database is at its size limit, so old rows are deleted early."
        yield _problem("storage", "warn", what, "Raise retention.max_megabytes, or keep rows for less long.")
    elif StatusFlag.STORAGE in flags:
        check = "Run dcu doctor, which says where it is. If this happens again, replace the flash."
        yield _problem("storage", "warn", "A damaged database was set aside.", check, "/events")


def _certificates(parts: Parts) -> Iterator[Data]:
    web, ends = parts.certificate, {f"DCSAP {n}": e for n, e in parts.trust.trust.ends.items()} if parts.trust else {}
    if web and web.problem:
        what = sentence(f"The configured web certificate is not in use: {web.problem}")
        yield _problem("certificate", "warn", what, "Put a matching certificate and key there.", _CERTIFICATES)
    if web and web.certificate and not web.is_own:
        ends["web certificate"] = moment(web.certificate, "not_valid_after")
    for name, end in ends.items():
        left = math.inf if end is None else end - parts.clock.now()
        if left <= 0:
            check = "Renew it. If the unit's date is wrong, put that right first."
            yield _problem("certificate", "bad", f"The {name} is out of date.", check, _CERTIFICATES)
        elif left < WARNING and name.endswith("certificate"):
            what = f"The {name} ends in {plural(math.ceil(left / DAY), 'day')}."
            yield _problem("certificate", "warn", what, "Renew it before then.", _CERTIFICATES)


def _head_end(parts: Parts) -> Data:
    contacts = *parts.server.contacts(), *(parts.dlms.contacts() if parts.dlms else ())
    latest = max(contacts, key=lambda contact: contact.time, default=None)
    age = asyncio.get_running_loop().time() - latest.time if latest else math.inf
    is_known = latest is not None and math.isfinite(age)
    return {
        "sessions": parts.statistics.open_sessions,
        "sessions_since_start": parts.statistics.sessions,
        "last_contact": round(parts.clock.now() - age) if is_known else None,
        "last_address": latest.peer if latest and is_known else None,
    }


def _unit(parts: Parts, flags: set[StatusFlag], head_end: Data) -> Iterator[Data]:
    if StatusFlag.MODEM_DOWN in flags:
        check = "Check its supply, its serial cable and the configured port. It is taken up again by itself."
        yield _problem("modem", "bad", "The power-line modem does not answer.", check, "/network")
    yield from _cabinet(parts)
    yield from _storage(parts, flags)
    if StatusFlag.TIME_NOT_VALID in flags and parts.settings.clock.trust != "never":
        what = "The unit's time is not synchronised, so it corrects no meter's clock."
        yield _problem(
            "time", "warn", what, "Check the NTP servers, and that the uplink reaches them.", "/settings/time"
        )
    yield from _certificates(parts)
    if (courier := parts.courier) and courier.problem:
        what = sentence(f"Nothing can be delivered to {courier.destination.value}: {courier.problem}")
        check = "Check the uplink, the address and the head-end's receiver. What waits is sent by itself afterwards."
        yield _problem("delivery", "bad" if courier.failing_for > _HOUR else "warn", what, check, "/tasks/delivery")
    silence = parts.clock.now() - max(head_end["last_contact"] or -math.inf, (courier and courier.last_delivery) or -1)
    if not head_end["sessions"] and silence > DAY:
        since = f"for {duration(silence // 3600 * 3600)}" if head_end["last_contact"] else "since the unit started"
        check = "Check the uplink, that its service is switched on, and that the head-end's address is allowed."
        yield _problem("head_end", "warn", f"No head-end has been in touch {since}.", check, "/settings/head-ends")


def _meters(parts: Parts, watch: Watch, flags: set[StatusFlag]) -> Iterator[Data]:
    if not watch.lines and StatusFlag.MODEM_DOWN not in flags:
        check = "Meters join by themselves within minutes. If none does, check the modem's coupling to the phases."
        check = check if parts.network else "Configure a modem or a wired meter."
        yield _problem("no_meters", "warn", "No meter has been found yet.", check, "/network")
    for trouble, lines in watch.in_trouble.items():
        if lines:
            wording, some = WORDINGS[trouble], sorted(islice(lines, _NAMED), key=lambda line: line.name)
            advice = {one.advice for line in some for one in line.findings if one.trouble is trouble}
            check = (advice.pop() if len(advice) == 1 else "") or wording.check
            what = f"{plural(len(lines), 'meter')} {wording.headline}."
            problem = _problem(str(trouble), wording.tone, what, check, f"/meters?show={trouble}")
            yield problem | {"count": len(lines), "meters": [naming(line.meter) for line in some]}


@view("/", Role.READER, "overview/overview.html")
async def overview(request: Request) -> Data:
    """The unit's health. Each of `problems` has `kind`, `tone` (`bad` or `warn`), `what` and `check`.

    One about meters has their `count`, and names up to five `meters`. `status_flags` are those that DCSAP shows.
    `modem` is null without one. Times are Unix seconds.

    `read_rates` has the 31 days up to yesterday: of the meters that were `due`, those `read`, which means that the
    cache holds all of that day's load profile that the meter does. After a start or a midnight, `meters.uncounted`
    are not yet in these figures, and the problems of `meters.unexamined` are not yet known.
    """
    parts, watch = request.parts, watch_of(request.parts)
    await watch.refresh()
    flags, head_end = raised_flags(parts.troubles), _head_end(parts)
    problems = [*_unit(parts, flags, head_end), *_meters(parts, watch, flags)]
    network, time = parts.network, parts.host.time
    rates = ((day, watch.ledger.totals(day)) for day in watch.ledger.days())
    return {
        "problems": sorted(problems, key=lambda problem: problem["tone"] != "bad"),
        "status_flags": sorted(str(flag.name).lower() for flag in flags),
        "unit": parts.host.identity._asdict()
        | {"version": parts.version, "uptime_s": int(parts.host.restarter.uptime)},
        "modem": network
        and {"kind": str(network.medium), "up": network.links.is_up, "nodes": len(network.links.by_node)},
        "time": {
            "now": int(parts.clock.now()),
            "synchronised": time.is_synchronised(),
            "source": (time.status and time.status.source) or None,
        },
        "head_end": head_end,
        "storage": {
            "used_bytes": parts.database.used_bytes(),
            "limit_bytes": parts.settings.collection.max_bytes,
            "free_bytes": parts.database.free_bytes(),
        },
        "meters": {
            "listed": len(watch.lines),
            "present": sum(meter.record.present for meter in watch.lines),
            "in_trouble": len(set().union(*watch.in_trouble.values())),
            "unexamined": watch.unexamined,
            "uncounted": watch.ledger.uncounted,
        },
        "read_rates": [{"day": day.isoformat(), "due": sums.due, "read": sums.read} for day, sums in rates],
    }
