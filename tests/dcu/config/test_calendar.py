"""The file of a tariff calendar."""

import re
from pathlib import Path

import pytest

from dcu.cli.main import main
from dcu.config.calendar import Part, check_links
from dcu.config.toml import ConfigError
from dcu.dlms import axdr
from dcu.dlms.data import TypeMismatch, array
from tests.support.broadcasts import TWO_SEASONS, calendar_of

[EXAMPLE] = re.findall("(?s)```toml\n(.*?)```", (Path(__file__).parents[3] / "docs/broadcasts.md").read_text())


def test_the_manuals_example_has_the_bytes_of_dcsap34(tmp_path):
    parts, activation = calendar_of(tmp_path, EXAMPLE)
    encoded = {part: axdr.encode(value).hex().upper() for part, value in parts.items()}
    assert encoded[Part.NAME] == "090447313257"
    assert encoded[Part.SEASONS] == "01010203090101090CFFFF0101FF000000008000FF090101"  # but for the clock's status
    assert encoded[Part.WEEKS] == "010102080901011101110111011101110111021102"
    assert "02030904060000000906" + "00000A0064FF" + "120001" in encoded[Part.DAYS]
    assert encoded[Part.SPECIAL_DAYS] == "010202031200010905FFFF0101FF11020203120002090507EB031DFF1102"
    assert activation == 1798758000


def test_order_and_spelling_do_not_matter(tmp_path):
    text = TWO_SEASONS.replace('"06:00" = 3\n"22:00" = 2', '"22:00:00" = 2\n"6:00" = 3').replace('"now"', '" Now"')
    text = text.replace('weekend = "holiday"', 'saturday = "holiday"\nsunday = "holiday"').replace("04-01", "4-1")
    assert calendar_of(tmp_path, text) == calendar_of(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('activate = "now"', "", "activate: missing"),
        ('"now"', '"soon"', "activate: write a date and a time"),
        ("G12W", "Święto", "name: a meter shows only plain ASCII"),
        ('"00:00" = 2', "", "days.workday: does not say which tariff the day begins with"),
        ('"22:00"', '"24:00"', 'days.workday.24:00: write a time from "00:00" to "23:59"'),
        ('"22:00"', '"6:00"', "6:00: is the same as 06:00"),
        ("= 3", "= 0", "must be from 1 to"),
        ('"00:00" = 4', "", "days.holiday: is missing or empty"),
        ('"10-01"', '"04-01"', r"seasons\[2\].start: another season has it too"),
        ('"10-01"', '"2026-10-01"', "seasons come every year"),
        ('"01-01"', '"25-12"', "the month comes before the day"),
        ('"01-01"', '"01.01."', "is not a date"),
        ('weekend = "holiday"', 'weekend = "holidays"', "did you mean holiday"),
        ('weekend = "holiday"', 'saturday = "holiday"', r"seasons\[2\].weekend: missing"),
        ("[days.holiday]", "".join(f"[days.d{n}]\n" for n in range(32)), "has 33 entries, and may have 32"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, problem):
    with pytest.raises(ConfigError, match=problem):
        calendar_of(tmp_path, TWO_SEASONS.replace(old, new))


@pytest.mark.parametrize(("part", "kept"), [(Part.WEEKS, 1), (Part.DAYS, 1), (Part.SEASONS, 0)])
def test_parts_that_do_not_fit_each_other(tmp_path, part, kept):
    parts = calendar_of(tmp_path).parts
    check_links(parts)
    with pytest.raises(TypeMismatch):
        check_links(parts | {part: array(parts[part].value[:kept])})


def test_a_dry_run_needs_no_daemon(tmp_path, capsys):
    calendar_of(tmp_path, EXAMPLE)
    (tmp_path / "dcu.toml").write_text('state_dir = "state"\ntimezone = "Europe/Sofia"')
    command = ["broadcast", "calendar", str(tmp_path / "calendar.toml"), "--config", str(tmp_path / "dcu.toml")]

    assert main([*command, "--dry-run"]) == 0
    assert capsys.readouterr().out.splitlines()[:2] == [
        "calendar G12W, to be activated at 2027-01-01 00:00:00+02:00",
        "day 1: 00:00 tariff 2, 06:00 tariff 1, 22:00 tariff 2",
    ]
    assert main(command) == 3
