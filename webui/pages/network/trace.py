"""The traffic with meters, masked."""

from collections.abc import Iterator
from functools import cache
from itertools import islice

from dcu.trace import pcap
from dcu.trace.capture import LONGEST
from dcu.trace.tracer import Record, is_wanted
from webui.routing import Conflict, Data, Done, File, Request, Role, action, download, view

_SHOWN_BYTES = 2048
_AT_ONCE = 256


def _name_at(request: Request, location: str) -> str | None:
    meter = request.parts.registry.listed_at(location)
    return str(meter) if meter else None


def _wanted(request: Request, records: list[Record]) -> Iterator[Record]:
    pattern = request.text("meter", "*", longest=64)
    fits = cache(lambda location: is_wanted([pattern], _name_at(request, location), location))
    return (record for record in records if fits(record.location))


@view("/network/trace", Role.OPERATOR, "network/trace.html")
async def trace(request: Request) -> Data:
    """The `trace` that runs or has run last, or null, and its latest `messages`, newest first, `per_page` at most.

    `meter`, a name or address with * and ?, chooses among them. The trace has `began` in Unix seconds, `seconds_left`,
    and counts of the messages `kept` and `dropped`. A message has `number`, `time`, `meter`, `location`, `uplink`,
    `client`, its `size` in bytes, its `text`, and the first 2 KiB of its `apdu` in hex. Passwords and keys are masked.
    """
    if not (capture := request.parts.tracer.capture):
        return {"trace": None, "messages": []}
    latest = islice(_wanted(request, list(reversed(capture.records))), request.number("per_page", 1, 500, 50))
    return {
        "trace": {
            "began": int(capture.began),
            "seconds_left": round(capture.seconds_left),
            "kept": len(capture.records),
            "dropped": capture.dropped,
        },
        "messages": [
            {name: getattr(record, name) for name in ("number", "time", "location", "uplink", "client", "text")}
            | {"meter": _name_at(request, record.location), "size": len(record.apdu)}
            | {"apdu": record.apdu[:_SHOWN_BYTES].hex()}
            for record in latest
        ],
    }


@action("/network/trace/start", Role.OPERATOR)
async def start(request: Request) -> Done:
    """Traces for `minutes`, up to 60 and by default 10, in place of the last trace. It sends nothing itself."""
    minutes = request.number("minutes", 1, LONGEST // 60, 10)
    request.parts.events.audit(request.who, f"a trace of {minutes} min is started")
    request.parts.tracer.begin_capture(60 * minutes)
    return Done("The trace is running.")


@action("/network/trace/stop", Role.OPERATOR)
async def stop(request: Request) -> Done:
    """Ends the trace. Its messages are kept for an hour, in memory only."""
    if (capture := request.parts.tracer.capture) and capture.seconds_left:
        request.parts.events.audit(request.who, "the trace is stopped")
        capture.stop()
    return Done("The trace is stopped.")


@download("/network/trace.pcap", Role.OPERATOR)
async def trace_as_pcap(request: Request) -> File:
    """The kept messages, or those of `meter`, for Wireshark. They are masked as `dcu trace` masks them."""
    if not (capture := request.parts.tracer.capture):
        raise Conflict("There is no trace. Start one first.")
    records = _wanted(request, list(capture.records))

    def pieces() -> Iterator[bytes]:
        piece = pcap.HEADER
        while piece:
            yield piece
            piece = b"".join(pcap.entry(record.time, record.packet) for record in islice(records, _AT_ONCE))

    return File("trace.pcap", "application/vnd.tcpdump.pcap", pieces())
