"""Prometheus metrics. No label names a meter or an address, so the number of series does not grow with the network."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dcu.delivery.standing import standing
from dcu.firmware.status import Status
from dcu.objects.concentrator import raised_flags
from dcu.objects.numbers import StatusFlag
from dcu.security.certificates import validity
from webui.pages.meters.watch import watch_of
from webui.pages.settings.modem import modem_counters
from webui.parts import Parts
from webui.routing import File, Request, Role, download

_Labels = tuple[tuple[str, str], ...]


class Metric(NamedTuple):
    name: str
    """A counter's ends in _total."""
    meaning: str
    samples: Mapping[_Labels, float]

    def lines(self) -> Iterator[str]:
        name = f"dcu_{self.name}"
        yield f"# HELP {name} {self.meaning}\n"
        yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
        for labels, value in self.samples.items():
            inside = ",".join(f'{label}="{_escaped(text)}"' for label, text in labels)
            yield f"{name}{f'{{{inside}}}' if inside else ''} {value + 0}\n"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _one(name: str, meaning: str, value: float, /, **labels: str) -> Metric:
    return Metric(name, meaning, {tuple(labels.items()): value})


def _by(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return Metric(name, meaning, {((label, key),): value for key, value in values.items()})


@download("/metrics", Role.READER, api="/metrics")
async def metrics(request: Request) -> File:
    """Prometheus metrics, as text: the unit, the line, meters, collection, DCSAP, delivery, updates and storage."""
    parts = request.parts
    found = [
        *_unit(parts),
        *await _line(parts),
        *_meters(parts),
        *_dcsap(parts),
        *_dlms(parts),
        *_delivery(parts),
        *_storage(parts),
    ]
    text = "".join(line for metric in found if metric.samples for line in metric.lines())
    return File(None, "text/plain; version=0.0.4; charset=utf-8", text.encode(errors="replace"))


def _unit(parts: Parts) -> Iterator[Metric]:
    host, raised = parts.host, raised_flags(parts.troubles)
    identity = {"name": host.identity.name, "device_id": host.identity.device_id, "version": parts.version}
    yield _one("info", "What the unit is.", 1, **identity, modem=parts.network.medium if parts.network else "none")
    yield _one("uptime_seconds", "Since the daemon started.", round(host.restarter.uptime, 3))
    yield _one("time_seconds", "The unit's clock, as Unix time.", round(parts.clock.now(), 3))
    yield _one("time_synchronised", "Whether the clock follows an NTP server.", host.time.is_synchronised())
    flags = {str(flag.name).lower(): flag in raised for flag in StatusFlag}
    yield _by("status_flag", "Whether a status flag is raised.", "flag", flags)
    ends = {}
    if parts.trust:
        ends["dcsap"] = validity(parts.trust.trust.own)[1]
        ends["dcsap_ca"] = min(validity(each)[1] for each in parts.trust.trust.authorities)
    if parts.certificate and parts.certificate.certificate:
        ends["web"] = validity(parts.certificate.certificate)[1]
    yield _by("certificate_expiry_timestamp_seconds", "When a certificate ends; of CAs, the first.", "use", ends)
    update = parts.own_update
    yield _one("own_update_running", "Whether the unit is updating itself.", update.is_running)
    yield _one(
        "own_update_status", "Of its latest update, as in DCSAP; below 0 it failed.", update.standing().status.number
    )


async def _line(parts: Parts) -> list[Metric]:
    if not (network := parts.network):
        return []
    counters = await modem_counters(network)
    return [
        _one("modem_up", "Whether the modem answers.", network.links.is_up),
        _one("line_nodes", "Nodes that are attached to the modem.", len(network.links.by_node)),
        _one("modem_damaged_frames_total", "On the serial port.", network.modem.dropped),
        _by("modem_events_total", "The modem's own counters, since its start.", "event", counters),
    ]


def _meters(parts: Parts) -> Iterator[Metric]:
    watch = watch_of(parts)
    present = sum(meter.record.present for meter in watch.lines)
    yield _by("meters", "Listed meters.", "state", {"present": present, "absent": len(watch.lines) - present})
    troubles = {str(trouble): len(lines) for trouble, lines in watch.in_trouble.items()}
    yield _by("meters_in_trouble", "As on the overview, at most 2 minutes old.", "trouble", troubles)
    yield _one("collection_blocked", "Whether collection waits for the disk.", parts.retention.blocked)
    day = watch.ledger.totals(watch.ledger.days()[-1])
    if not watch.ledger.uncounted:  # or each start and each midnight would look like a loss
        meters, rows = {"due": day.due, "read": day.read}, {"expected": day.expected, "present": day.present}
        yield _by("yesterday_meters", "With a load profile for yesterday, and read for all of it.", "state", meters)
        yield _by("yesterday_rows", "Of yesterday's load profiles.", "state", rows)
    updates = Counter(one.status for one in map(parts.campaigns.record, watch.lines) if one.update_id)
    yield _by("meter_updates", "Meters by their latest update.", "status", {one: updates[one] for one in Status})
    yield _one("meter_updates_paused", "Whether meters' updates are paused.", parts.campaigns.paused.value)


def _dcsap(parts: Parts) -> Iterator[Metric]:
    figures, services = parts.statistics, parts.host.services
    ports = services.head_ends
    yield _by(
        "dcsap_port_on", "Whether it is switched on.", "port", {one: one in services.switched_on for one in ports}
    )
    yield _by("dcsap_open_sessions", "Sessions now.", "port", {one: len(parts.server.peers(one)) for one in ports})
    yield _one("dcsap_sessions_total", "Sessions that have begun.", figures.sessions)
    yield _by(
        "dcsap_bytes_total", "Of DCSAP messages.", "direction", {"in": figures.bytes_in, "out": figures.bytes_out}
    )
    messages = {"in": figures.messages_in, "out": figures.messages_out}
    yield _by("dcsap_messages_total", "DCSAP messages.", "direction", messages)
    requests = {"concentrator": figures.concentrator_requests, "meter": figures.meter_requests}
    yield _by("dcsap_requests_total", "Requests of head-ends.", "target", requests)


def _delivery(parts: Parts) -> Iterator[Metric]:
    if not (courier := parts.courier):
        return
    now = standing(courier, parts.agenda.planner.settings.tasks)
    rows = {name: waiting["rows"] for name, waiting in (now["tasks"] | {"": now["manual_reads"]}).items()}
    yield _one("delivery_failing", "Whether the latest try at the head-end failed.", courier.problem is not None)
    yield _one("delivery_failures_total", "Tries that failed.", courier.failures)
    yield _by("delivery_waiting_rows", "Not yet received; those of manual reads have no task.", "task", rows)
    yield _one("delivery_waiting_alarms", "Not yet received.", now["alarms_waiting"])
    received = {"row": courier.rows_delivered, "alarm": courier.alarms_delivered}
    yield _by("delivery_received_total", "By the head-end.", "kind", received)
    if courier.last_delivery:
        yield _one("delivery_last_timestamp_seconds", "Of the latest receipt.", courier.last_delivery)


def _dlms(parts: Parts) -> Iterator[Metric]:
    if server := parts.dlms:
        yield _by("dlms_connections", "Open now.", "port", {one: len(server.peers(one)) for one in server.head_ends})
        yield _one("dlms_associations", "Of the reader and management clients, now.", len(server.seats))


def _storage(parts: Parts) -> Iterator[Metric]:
    database = parts.database
    yield _one("storage_used_bytes", "By the database.", database.used_bytes())
    yield _one("storage_limit_bytes", "Above this the oldest rows go early.", parts.settings.collection.max_bytes)
    yield _one("storage_free_bytes", "On the disk.", database.free_bytes())
    yield _one("storage_failing", "Whether the latest commit failed.", database.failure is not None)
