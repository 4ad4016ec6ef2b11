"""The energy balance."""

from dcu.profiles.reports.balance import DayBalance
from webui.pages.meters.load import kwh
from webui.pages.meters.names import naming
from webui.pages.meters.watch import watch_of
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, view

_MOST_NAMED = 50


def _day(day: DayBalance) -> Data:
    supplied, metered, loss = day.supplied, day.metered, day.loss
    return {
        "day": day.day.isoformat(),
        "supplied_kwh": supplied and kwh(supplied.imported - supplied.exported),
        "metered_kwh": kwh(metered.imported - metered.exported) if day.counted else None,
        "metered_export_kwh": kwh(metered.exported) if day.counted else None,
        "meters_counted": day.counted,
        "meters_missing": day.missing,
        "loss_kwh": None if loss is None else kwh(loss),
        "loss_share": day.loss_share,
    }


@view("/balance", Role.READER, "balance/balance.html")
async def balance(request: Request) -> Data:
    """The `balancing_meter` against the sum of all others, for the 31 `days` up to yesterday, from the first with data.

    `supplied_kwh` and `metered_kwh` are import less export. A meter is in the sum only if its whole day is known, and
    while `meters_missing` is not 0, `loss_kwh` and `loss_share` are null. With `day`, `missing` names up to 50 of that
    day's missing meters. `uncounted` meters are still being added up, and count as missing.
    """
    watch = watch_of(request.parts)
    await watch.refresh()
    meter, days, choice = watch.balance.meter(), watch.balance.days(), watch.balance.choice
    first = next((n for n, day in enumerate(days) if day.supplied or day.counted), len(days))
    asked = request.date("day") if request.has("day") else None
    if asked and not days[0].day <= asked <= days[-1].day:
        raise BadInput(f"The balance covers {days[0].day} to {days[-1].day}.", "day")
    missing = await watch.balance.missing_on(asked, _MOST_NAMED) if asked else []
    return {
        "balancing_meter": meter and naming(meter),
        "chosen": choice.name or None,
        "ratio": choice.ratio,
        "uncounted": watch.ledger.uncounted,
        "days": list(map(_day, days[first:])),
        "day": asked and asked.isoformat(),
        "missing": [naming(one) | {"deleted": not one.record.listed} for one in missing],
    }


@action("/balance/meter", Role.ADMINISTRATOR)
async def choose(request: Request) -> Done:
    """Makes the meter of that `name` the balancing one; without a name it is the wired meter that takes in most.

    Its energy is multiplied by `ratio` (1), for a meter whose registers leave out its transformers.
    """
    try:
        ratio = float(request.text("ratio", "1").replace(",", "."))
    except ValueError:
        raise BadInput("The ratio must be a number, such as 1 or 120.", "ratio") from None
    if not await watch_of(request.parts).balance.choose(request.text("name", ""), ratio, request.who):
        raise Conflict("The database cannot be written, so nothing has changed.")
    return Done("The balancing meter is set.")
