"""Delivery to the head-end."""

from dcu.delivery.courier import Courier
from dcu.delivery.standing import standing
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, view


def _courier(request: Request) -> Courier:
    if not request.parts.courier:
        raise Conflict("Delivery is off. Add [delivery] to the configuration, and restart.")
    return request.parts.courier


@view("/tasks/delivery", Role.READER, "tasks/delivery.html")
async def delivery(request: Request) -> Data:
    """How `delivery` to the head-end stands; null if it is not configured.

    It goes `to` an address, and the file has the `configured` one. `state` is `trying`, `connected`, `idle`, or
    `failing` with a `problem` since `failing_for_s`. `last_delivery` is in Unix seconds. Beside `rows_waiting` and
    `alarms_waiting`, `manual_reads` and each of `tasks`, by name, have the `rows` that wait and the number of
    their `meters`. `not_delivered` names the other tasks.
    """
    courier, tasks = request.parts.courier, request.parts.agenda.planner.settings.tasks
    return {
        "delivery": courier and standing(courier, tasks),
        "not_delivered": [task.name for task in tasks if not task.deliver],
    }


@action("/tasks/delivery/destination", Role.ADMINISTRATOR)
async def destination(request: Request) -> Done:
    """Delivers `to` another HOST:PORT from now on. What the former head-end has received is not sent again."""
    courier = _courier(request)
    try:
        await courier.redirect(request.text("to"), request.who)
    except ValueError as error:
        raise BadInput(f"The address is not usable: {error}.", "to") from None
    return Done(f"Deliveries go to {courier.destination.value}.", {"to": courier.destination.value})


@action("/tasks/delivery/retry", Role.OPERATOR)
async def retry(request: Request) -> Done:
    """Ends the pause after a failure."""
    _courier(request).retry()
    return Done("The head-end is being tried.")


@action("/tasks/deliver", Role.ADMINISTRATOR)
async def deliver(request: Request) -> Done:
    """Switches delivery `on` or `off` for the task called `name`, as `state` says. It goes on where it left off."""
    name, state = request.text("name"), request.choice("state", ("on", "off"))
    await request.parts.agenda.planner.set_delivery(name, state == "on", request.who)
    return Done(f"Delivery is {state} for the task {name}.")
