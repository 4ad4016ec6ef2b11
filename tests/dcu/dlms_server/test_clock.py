from zoneinfo import ZoneInfo

import pytest

from dcu.dlms_server.clock import rules_of


@pytest.mark.parametrize(
    ("zone", "offset", "saving", "begin", "end"),
    [
        ("Europe/Dublin", 0, 60, (3, 0xFE, 7, 1), (10, 0xFE, 7, 2)),
        ("America/New_York", -300, 60, (3, 8, 7, 2), (11, 1, 7, 2)),
        ("Australia/Sydney", 600, 60, (10, 1, 7, 2), (4, 1, 7, 3)),
        ("Asia/Kolkata", 330, 0, (None,) * 4, (None,) * 4),
    ],
)
def test_the_rules_come_from_the_zone(zone, offset, saving, begin, end):
    rules = rules_of(ZoneInfo(zone), 2026)
    assert (rules.offset, rules.saving, rules.begin[1:5], rules.end[1:5]) == (offset, saving, begin, end)
