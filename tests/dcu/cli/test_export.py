import argparse
import asyncio
import csv
import io
import json
from datetime import datetime
from decimal import Decimal
from unittest import mock

import pytest

from dcu.cli.commands.export import register
from dcu.cli.main import main
from dcu.clock import Clock
from dcu.dlms.data import array, i16, octets
from dcu.dlms.selection import CLOCK_COLUMN
from dcu.dlms.services import Service
from dcu.lab.models.base import registers
from tests.support.collection import DAY, HOUR, LOAD, own_rows, until_local
from tests.support.hes import item
from tests.support.site import Site, rare_chores
from tests.support.virtual_time import VirtualLoop

ENERGA, IDIS, SPODES = "SAG2030000001", "IDS1020700000002", "EMR0222100000003"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A daemon that ran from 27 March over the start of summer time, and has been stopped for five hours."""

    async def run():
        site = Site(tmp_path_factory.mktemp("export"))
        site.clock.offset += datetime.fromisoformat("2026-03-27T12:07+01:00").timestamp() - site.clock.now()
        energa, idis, _ = site.build(3, days=1, family="mixed")
        for value in (octets("=cmd|' /C calc'!A0"), octets('a,"b"\n'), i16(-30)):
            energa.model.logs[0].add(int(site.clock.now()), value)
        await site.start(collection="")
        await until_local(site, 20, 30)
        await site.lab.set_power(energa, False)
        await asyncio.sleep(2 * HOUR)
        await site.lab.set_power(energa, True)
        await asyncio.sleep(DAY)
        await until_local(site, 0)
        site.idis_before = own_rows(idis.instrument.profiles[0])
        columns = array(column.to_data() for column in [CLOCK_COLUMN, *registers("1.8.0", "32.7.0")])
        idis.carry_out(int(site.clock.now()), Service.SET, item(f"{LOAD}/3", columns))
        await asyncio.sleep(DAY)
        await until_local(site, 6)
        site.rows = {meter.name: own_rows(meter.instrument.profiles[0]) for meter in site.lab.households}
        await site.close()
        site.now = site.clock.now() + 5 * HOUR
        return site

    with rare_chores(), asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(run())


@pytest.fixture
def export(site, capsys):
    def command(*arguments, code=0):
        with mock.patch.object(Clock, "now", return_value=site.now):
            assert main(["export", "--config", str(site.folder / "dcu.toml"), *map(str, arguments)]) == code
        out, err = capsys.readouterr()
        return (
            err
            if code or "-o" in arguments
            else json.loads(out)
            if "--json" in arguments
            else list(csv.DictReader(io.StringIO(out)))
        )

    return command


def test_csv_has_scaled_values_units_and_iso_times(site, export):
    lines = export("--meter", SPODES.lower())
    assert list(lines[0])[:7] == ["meter", "device_id", "profile", "time", "collected", "1.29.0 [Wh]", "2.29.0 [Wh]"]
    found = [
        (datetime.fromisoformat(line["time"]).timestamp(), line["1.29.0 [Wh]"], line["12.7.0 [V]"]) for line in lines
    ]
    assert found == [(row[0], f"{Decimal(row[1]) / 10:.1f}", f"{row[5] / 10:.1f}") for row in site.rows[SPODES]]
    assert {line["time"][-6:] for line in lines} == {"+01:00", "+02:00"}
    assert all(datetime.fromisoformat(line["collected"]) > datetime.fromisoformat(line["time"]) for line in lines)


def test_json_and_the_bounds(site, export):
    first, second = export("--meter", "SAG*", "--from", "2026-03-29T01:00", "--to", "2026-03-29 03:00", "--json")
    row = next(row for row in site.rows[ENERGA] if row[0] == datetime.fromisoformat(first["time"]).timestamp())
    assert (first["time"], second["time"]) == ("2026-03-29T01:00:00+01:00", "2026-03-29T03:00:00+02:00")
    assert first["values"][1] == {"object": "3/1-0:1.8.0.255/2", "value": row[2], "unit": "Wh"}


def test_old_rows_keep_their_old_columns(site, export):
    lines = export("--meter", IDIS)
    old, new = lines[: len(site.idis_before)], lines[len(site.idis_before) :]
    assert [(line["5.8.0 [varh]"], line["32.7.0 [V]"]) for line in old] == [(str(r[4]), "") for r in site.idis_before]
    assert [(line["5.8.0 [varh]"], line["1.8.0 [Wh]"]) for line in new] == [("", str(r[1])) for r in site.rows[IDIS]]


def test_text_from_a_meter_stays_text_in_a_spreadsheet(export):
    codes = [line["0-0:96.11.0"] for line in export("--meter", ENERGA, "--profile", "events")]
    assert codes[1:4] == ["'=cmd|' /C calc'!A0", "hex:612c2262220a", "-30"]


def test_completeness_tells_a_meters_gaps_from_what_is_not_read_yet(export):
    days = [list(day.values())[3:] for day in export("--completeness", "--meter", ENERGA, "--json")]
    assert days == [
        ["2026-03-26", 12, 12, 0, 0],
        ["2026-03-27", 24, 22, 0, 2],
        ["2026-03-28", 24, 24, 0, 0],
        ["2026-03-29", 23, 23, 0, 0],
        ["2026-03-30", 11, 6, 5, 0],
    ]
    daily = export("--completeness", "--profile", "daily", "--from", "2026-03-27", "--to", "2026-03-28")
    assert [(line["expected"], line["present"]) for line in daily] == [("1", "1")] * 2 * 4


def test_a_bare_date_as_the_end_takes_in_its_day(export):
    assert len(export("--meter", ENERGA, "--from", "2026-03-28", "--to", "2026-03-28")) == 24


def test_a_meter_without_rows_is_in_the_completeness_report(export):
    [line] = export("--completeness", "--profile", "billing", "--meter", ENERGA)
    assert (line["meter"], line["day"], line["present"]) == (ENERGA, "", "0")


def test_a_file_is_written_whole_or_not_at_all(export, tmp_path):
    export("-o", tmp_path / "rows.JSON")
    assert {line["meter"] for line in json.loads((tmp_path / "rows.JSON").read_text())} >= {ENERGA, IDIS, SPODES}
    before = (tmp_path / "rows.JSON").read_bytes()
    with mock.patch("json.dumps", side_effect=OSError(28, "No space left on device")):
        assert "No space left" in export("-o", tmp_path / "rows.JSON", code=1)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_mistakes(export, tmp_path, capsys):
    assert "no meter on the list is called 'NOPE'" in export("--meter", "NOPE", code=4)
    assert "write a time like" in export("--from", "01/02/2026", code=2)
    assert "nothing in the cache matches" in export("--profile", "1-0:99.9.9", "-o", tmp_path / "empty.csv")
    (tmp_path / "dcu.toml").write_text('state_dir = "never-used"')
    assert main(["export", "--config", str(tmp_path / "dcu.toml")]) == 1
    assert "No such file" in capsys.readouterr().err


async def test_rows_of_a_run_that_is_under_way_are_there(tmp_path, capsys):
    site = Site(tmp_path)
    site.clock.offset += datetime.fromisoformat("2026-03-02T12:50+01:00").timestamp() - site.clock.now()
    site.build(1, days=1)
    register((parser := argparse.ArgumentParser()).add_subparsers())
    options = parser.parse_args(["export", "--config", str(tmp_path / "dcu.toml"), "--meter", "BAL*", "--json"])
    try:
        await site.start(extra='[[tasks]]\nname = "hourly"\nwhat = "load"\nevery = "1h"')
        await until_local(site, 13, 0)
        await asyncio.sleep(20)  # the run has read the balancing meter, and waits for the other's slow clock
        await options.run(options)
    finally:
        await site.close()

    assert json.loads(capsys.readouterr().out)[-1]["time"] == "2026-03-02T13:00:00+01:00"
