"""/metrics, read by the parser of Prometheus' own client library."""

import asyncio

from prometheus_client import parser

from tests.support.web import WEB, Client, log_in

NAME = 'a"b\\n} 1'


async def scrape(client):
    reply = await client.send("GET", "/metrics", headers=client.bearer)
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    families = list(parser.text_string_to_metric_families(reply.text))
    assert all(family.documentation and family.type in ("gauge", "counter") for family in families)
    samples = [sample for family in families for sample in family.samples]
    found = {(sample.name.removeprefix("dcu_"), *sample.labels.values()): sample.value for sample in samples}
    assert len(found) == len(samples)
    return found


async def test_metrics_follow_the_unit_and_name_no_meter(site):
    meters = site.build(2, days=2)
    hes = await site.start(collection="", extra=f"{WEB}[host]\ndevice_name = '{NAME}'")
    reader = await log_in(site, "reader")
    await scrape(reader)
    await asyncio.sleep(60)

    before = await scrape(reader)

    assert [key[1] for key in before if key[0] == "info"] == [NAME]
    assert (before["modem_up",], before["line_nodes",], before["meters", "present"]) == (1, 2, 3)
    assert before["yesterday_meters", "due"] == before["yesterday_meters", "read"] == 3
    assert before["yesterday_rows", "present"] == 3 * 24 and before["storage_used_bytes",] > 0
    assert before["dcsap_open_sessions", "dcsap"] == 1
    assert any(count for key, count in before.items() if key[0] == "modem_events_total")
    assert not any(meter.name in str(before) for meter in meters)

    await hes.meters()
    await site.switch_off(meters[0])
    after = await scrape(reader)

    assert after.keys() == before.keys()
    assert (after["meters", "present"], after["meters", "absent"]) == (2, 1)
    assert (before["meters_in_trouble", "gone"], after["meters_in_trouble", "gone"]) == (0, 1)
    assert after["dcsap_requests_total", "concentrator"] > before["dcsap_requests_total", "concentrator"]
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert (await Client(site).send("GET", "/metrics", headers=headers)).status == 401
