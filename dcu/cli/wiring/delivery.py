"""Delivery to the head-end."""

from typing import Any

from dcu.cli.wiring.assembly import Assembly
from dcu.delivery.alarms import Alarms
from dcu.delivery.courier import Courier
from dcu.delivery.dispatcher import Dispatcher
from dcu.delivery.marks import Marks
from dcu.delivery.payload import Packer
from dcu.delivery.standing import standing
from dcu.host.identity import identity
from dcu.profiles.cache import Cache
from dcu.profiles.collection.collector import Collector
from dcu.profiles.planning.agenda import Agenda


def wire(assembly: Assembly, cache: Cache, agenda: Agenda, collector: Collector) -> Courier | None:
    core, settings, keys = assembly.core, assembly.settings.delivery, assembly.own_keys
    marks = Marks(cache)
    agenda.planner.before_creating.append(marks.forget)
    if not (settings and keys):
        return None
    name = identity(assembly.settings.host, core.keyring.first_title).name
    packer = Packer(name, settings.max_pdu, cache.layouts)
    alarms = Alarms(settings.alarms, core.database, core.events, core.registry, packer)
    dispatcher = Dispatcher(collector, marks, core.registry, core.events, packer)
    courier = Courier(settings, keys, alarms, dispatcher, core.database, core.events, assembly.clock)

    async def status(_request: list[Any], _who: str) -> object:
        return standing(courier, agenda.planner.settings.tasks)

    assembly.orders["delivery"] = status
    assembly.keep_running(dispatcher.run())
    assembly.keep_running(courier.run())
    return courier
