import asyncio

import pytest

from dcu.line.upgrades.upgrade_job import Order
from tests.support.firmware import CONTROL, alike, image_of
from tests.support.updates import NEWER, Unit, bundle_of, web_server
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")


async def outcomes(client):
    async def have_ended():
        found = await client.api("/firmware")
        return not found["counts"]["running"] and {one["meter"]: one["status"] for one in found["updates"]}

    return await until(have_ended, 3600, step=20)


async def test_an_uploaded_image_is_paused_aborted_for_one_meter_and_taken_by_the_other(site):
    one, other, left_out = alike(site, 3)
    await site.start(extra=WEB)
    operator, files = await log_in(site, "operator"), {"file": ("<fw>.bin", image_of(20))}

    for fields, cause in [
        ({"meters": "*"}, "Either choose a file or give an address"),
        ({"meters": "*", "url": "ftp://127.0.0.1/fw"}, "must begin with http"),
        ({"meters": "", "files": files}, "Name some meters"),
        ({"meters": [one.name, "NONE*"], "files": files}, "No meter is named 'NONE*'"),
        ({"meters": "*", "files": {"file": ("fw.bin", b"")}}, "The file is empty"),
    ]:
        assert cause in (await operator.post("/firmware/start", **fields)).problem
    assert "No update has been ordered" in (await operator.post("/firmware/pause")).words

    page = await operator.post("/firmware/start", meters=f"{one.name}\r\n{other.name.lower()}", files=files)
    assert page.message == "The update is ordered for 2 meters." and "Updates are paused" in page.words
    assert "has an update running" in (await operator.post("/firmware/start", meters="*", files=files)).problem
    await asyncio.sleep(300)
    assert (await operator.api("/firmware"))["percent"] == 0
    assert (await operator.post("/firmware/abort", meters=other.name)).message == "Aborted: 1 update."
    await operator.post("/firmware/resume")

    assert await outcomes(operator) == {one.name: "success", other.name: "aborted"}
    assert [meter.model.flash.running == image_of(20) for meter in (one, other, left_out)] == [True, False, False]
    assert "Aborted by web user operator" in (await operator.get("/firmware", show="aborted")).words


async def test_no_secret_of_an_address_is_shown_and_the_schedule_keeps_it(site):
    [meter] = alike(site, 1)
    hes = await site.start(extra=WEB)
    admin = await log_in(site)
    async with web_server({}) as server:
        url = server.url.replace("//", "//user:hunter2@") + "/fw.bin?token=hunter3"
        pages = [
            await admin.post("/firmware/start", meters="NONE", url=url),
            await admin.post("/firmware/start", meters=meter.name, url=url),
            await admin.post("/firmware/schedule/add", names="SAG*", url=url),
            await admin.post("/firmware/schedule/add", names="ABC???", url=url, new_version="V3.00"),
            await admin.post("/firmware/schedule/add", names="XYZ???", url=url, priority=7),
            await admin.post("/firmware/unit/install", url=url),
        ]
        assert await outcomes(admin) == {meter.name: "invalid_url"}
    assert [page.status for page in pages] == [409, 200, 409, 200, 200, 200]
    paths = "/firmware", "/firmware/schedule", "/firmware/unit", "/events"
    for page in [await admin.get(prefix + path) for path in paths for prefix in ("", "/api")]:
        assert f"{server.url}/fw.bin" in page.text
        pages.append(page)
    assert not any("hunter" in page.text for page in pages)

    first, _ = (await admin.api("/firmware/schedule"))["rules"]
    assert [(await admin.call("/firmware/schedule/remove", id=first["id"])).status for _ in range(2)] == [200, 409]
    assert "never broadcast" in (await admin.post("/firmware/threshold", threshold=0, _page="/firmware/schedule")).words
    assert site.daemon.web.parts.campaigns.rules.value == ((7, b"XYZ???", b"", url, b""),)
    assert await hes.read(0, f"{CONTROL}/6") == 0


async def test_a_modem_upgrade_is_shown(site):
    [meter] = site.build(1, days=0)
    await site.start(extra=WEB)
    reader, upgrades = await log_in(site, "reader"), site.daemon.web.parts.modem_upgrades
    assert "No upgrade has been ordered" in (await reader.get("/firmware/modems")).words

    await upgrades.start(Order("modem.bin", "2.0"), bytes(4000), None, "the test")
    assert "Upgrade to 2.0 State Running" in (await reader.get("/firmware/modems")).words
    await upgrades.abort(None, "the test")
    await until(lambda: not upgrades.status()["running"], step=5)
    words = (await reader.get("/firmware/modems")).words
    assert "State Ended" in words and "1 aborted" in words and meter.name in words


async def test_the_unit_installs_an_uploaded_bundle(site):
    async def install(content):
        return await admin.post("/firmware/unit/install", files={"file": ("dcu.tgz", content)})

    unit = await Unit(site).start(f"max_megabytes = 1\n{WEB}")
    admin = await log_in(site)
    assert "at most 1 MiB" in (await install(bytes(2**20 + 1))).problem
    assert (await admin.call("/firmware/unit/abort")).status == 409
    await install(bundle_of(model="other"))
    await unit.outcome()
    assert "Image not valid" in (await admin.get("/firmware/unit")).words

    assert (await install(bundle_of())).message == "The update is ordered."
    await unit.reboot()
    words = (await admin.get("/firmware/unit")).words
    assert f"Version {NEWER}" in words and "On trial" in words
    await unit.outcome()
    assert "Succeeded" in (await admin.get("/firmware/unit")).words
