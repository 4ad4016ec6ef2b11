"""How a page's address, and its data, name a meter."""

import re

from dcu.meters.meter import Meter
from webui.routing import Data, NotFound, Request


def meter_of(request: Request) -> Meter:
    """The path has its device id, or its name."""
    text, registry = request.path["meter"], request.parts.registry
    by_id = registry.get(int(text)) if re.fullmatch("[1-9][0-9]{0,9}", text) else None
    if meter := by_id or registry.named(text):
        return meter
    raise NotFound("No such meter is on the list.")


def naming(meter: Meter) -> Data:
    return {"id": meter.record.device_id, "name": str(meter)}
