"""ERM Zapad's requirements on scale, the state as delivered and the clock, and the table of all 73 in the manual."""

import asyncio
import re
from pathlib import Path

import pytest

from dcu.cli.main import main
from tests.support.broadcasts import drift
from tests.support.collection import LOAD, STATUS, assert_cache_equals_meters, cached_rows, own_rows, unix, unlimited
from tests.support.hes import CLOCK, ENERGY, MEDIA

ROOT = Path(__file__).parents[2]
TIME_NOT_VALID = 2


@pytest.fixture
def plc():
    return "g3"


def test_the_manual_accounts_for_every_row_with_tests_that_exist():
    rows = re.findall(r"(?m)^\| (\d+) \|[^|]+\|([^|]*)\|([^|]*)\|$", (ROOT / "docs/erm-zapad.md").read_text())
    sources = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    existing = set(re.findall(r"def test_(\w+)\(", sources))

    assert [int(number) for number, _, _ in rows] == list(range(1, 74))
    for number, shown_by, _ in rows:
        names = re.findall(r"`(\w+)`", shown_by)
        assert names or re.search("hardware|operating system|meter|untried", shown_by), f"row {number}"
        for name in names:
            assert any(test == name or test.startswith(f"{name}_") for test in existing), f"row {number}: {name}"


async def test_erm01_it_forms_the_g3_network_and_serves_the_head_end_over_ip(site):
    meters = site.build(3, days=0, family="idis")
    assert not site.lab.modem.network.members

    hes = await site.start()

    listed = await hes.extended()
    assert {listed[meter.name].medium for meter in meters} == {MEDIA["g3"]}
    assert all(listed[meter.name].plc_address > 0 for meter in meters)  # 0 is the coordinator's
    assert all([await hes.read(listed[meter.name].device_id, ENERGY) for meter in meters])


@pytest.mark.full_size
async def test_erm02_a_substation_of_105_meters_is_collected(site, many_days):
    meters = site.build(105, days=1, family="idis")
    began = site.clock.now()

    await site.start(collection="")

    assert await assert_cache_equals_meters(site, meters, until=began) > 105 * 96


def test_erm06_the_sheet_of_defaults_takes_a_buyers_parameters(tmp_path, capsys):
    assert main(["check-config", "--example"]) == 0
    sheet, path = capsys.readouterr().out, tmp_path / "dcu.toml"
    path.write_text(re.sub(r"(?m)^(# )?timezone = .*$", 'timezone = "Europe/Sofia"', sheet, count=1))
    assert main(["check-config", str(path)]) == 0
    assert "Europe/Sofia" in capsys.readouterr().out

    path.write_text(path.read_text().replace("Sofia", "Sophia"))
    assert main(["check-config", str(path)]) == 2
    assert "timezone" in capsys.readouterr().err


async def test_erm60_without_ntp_it_goes_on_from_the_boards_clock_and_sets_no_meter(site):
    [meter] = site.build(1, days=1, family="idis")
    task = '[[tasks]]\nname = "LP1"\nwhat = "load"\nevery = "15m"'
    await site.start(extra=task)
    await site.stop_dead()
    await asyncio.sleep(120)
    site.clock.synchronised = False
    drift([meter], 45)

    await site.start_daemon(extra=task)

    hes = await site.connect()
    assert abs(unix(await hes.read(0, CLOCK)) - site.clock.now()) <= 1
    assert await hes.read(0, STATUS) & TIME_NOT_VALID
    await asyncio.sleep(-site.clock.now() % 900 + 900 + 120)
    hes = await unlimited(site)
    assert await cached_rows(hes, await hes.id_of(meter), LOAD) == own_rows(meter.instrument.profiles[0])
    assert meter.instrument.clock.offset == 45
