"""Delivery to the head-end."""

from dcu.cli.wiring.assembly import Assembly
from dcu.delivery.courier import Courier
from dcu.profiles.agenda import Agenda
from dcu.profiles.cache import Cache
from dcu.profiles.collector import Collector


def wire(assembly: Assembly, cache: Cache, agenda: Agenda, collector: Collector) -> Courier | None:
    return None
