import asyncio
from datetime import UTC, datetime

import pytest

from dcu.profiles.reports.ledger import Ledger
from tests.support.collection import HOUR, WARSAW, until_local
from tests.support.hes import INFORMATION
from tests.support.virtual_time import VirtualClock
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")


async def days_of(web):
    balance = await web.api("/balance")
    assert not balance["uncounted"]
    return {day["day"][5:]: day for day in balance["days"]}


def drawn(meters, month, day):
    """In kWh, from the simulated households, in which no register or row plays a part."""
    first, end = (int(datetime(2026, month, day + n, tzinfo=WARSAW).timestamp()) // 900 for n in (0, 1))
    return sum(meter.drawn_at(slot) for meter in meters for slot in range(first, end)) / 4000


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 29, 23), (10, 25, 25)])
async def test_registers_and_increments_add_up_on_a_short_and_a_long_day(site, month, day, hours):
    site.clock = VirtualClock(datetime(2026, month, day + 1, 9, tzinfo=UTC).timestamp())
    meters = site.build(3, days=2, family="mixed", seed=4)
    await site.start(collection="", extra=WEB)
    web = await log_in(site, "reader")

    [found] = (await days_of(web)).values()
    assert found["metered_kwh"] == pytest.approx(drawn(meters, month, day), abs=0.01)
    assert (found["meters_counted"], found["meters_missing"]) == (3, 0)
    assert found["loss_kwh"] == pytest.approx(drawn([site.lab.balancing], month, day) - found["metered_kwh"], abs=0.01)
    for meter, per_hour in zip(meters, (1, 4, 2), strict=True):
        load = (await web.api(f"/meters/{meter.name}", days=1, to=found["day"]))["load"]
        assert load["days"][0]["present"] == len(load["points"]) == hours * per_hour
        net = sum(point["import_w"] - point["export_w"] for point in load["points"]) / per_hour / 1000
        assert net == pytest.approx(drawn([meter], month, day), abs=0.01)


async def test_missing_data_is_never_loss(site):
    _, away = site.build(2, days=2)
    await site.start(collection="", extra=WEB)
    web = await log_in(site)
    await days_of(web)
    site.disturb(lambda packet: packet.mac == away.mac and packet.datagram is not None, times=10**6)
    await until_local(site, 0, 30)

    days = await days_of(web)
    assert (days["03-10"]["meters_missing"], days["03-10"]["loss_kwh"], days["03-10"]["loss_share"]) == (1, None, None)
    assert days["03-09"]["loss_kwh"] > 0
    words = (await web.get("/balance", day="2026-03-10")).words
    assert "1 of 2 1 missing not known" in words
    assert f"on 2026-03-10 {away.name}" in words

    site.lab.line.interference = None
    await asyncio.sleep(HOUR)
    assert (await days_of(web))["03-10"]["loss_share"] == pytest.approx(0.03, abs=0.004)

    # What was kept up step by step equals what is counted afresh.
    parts = site.daemon.web.parts
    fresh = Ledger(parts.cache, parts.registry, WARSAW, site.clock)
    await fresh.catch_up()
    rates = [[rate["due"], rate["read"]] for rate in (await web.api("/overview"))["read_rates"]]
    assert rates == [[fresh.totals(day).due, fresh.totals(day).read] for day in fresh.days()]

    # A deleted meter takes its rows with it, and must not turn into loss.
    await (await site.connect()).action(parts.registry.named(away.name).record.device_id, f"{INFORMATION}/2")
    assert [(day["meters_missing"], day["loss_kwh"]) for day in (await days_of(web)).values()] == [(1, None)] * 2
    assert f"{away.name} (deleted)" in (await web.get("/balance", day="2026-03-09")).words


async def test_an_administrator_chooses_the_balancing_meter(site):
    [meter] = site.build(1, days=2)
    await site.start(collection="", extra=WEB)
    web = await log_in(site)
    assert (await web.api("/balance"))["balancing_meter"]["name"] == site.lab.balancing.name
    assert "No meter on the list is called 'X'" in (await web.post("/balance/meter", name="X")).problem
    for ratio in ("nan", "0", "many"):
        assert "The ratio must be" in (await web.post("/balance/meter", ratio=ratio)).problem

    assert (await web.post("/balance/meter", name=f" {meter.name.lower()}", ratio="2,5")).message
    await site.stop_daemon()
    await site.start_daemon(collection="", extra=WEB)
    assert (await days_of(web))["03-09"]["supplied_kwh"] == pytest.approx(2.5 * drawn([meter], 3, 9), abs=0.01)
    assert "more than the balancing meter" in (await web.post("/balance/meter", name=meter.name)).words
