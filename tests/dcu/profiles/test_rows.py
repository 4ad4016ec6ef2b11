import pytest

from dcu.config import settings, toml
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import array, structure, u8
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.meters.families import Families
from dcu.profiles.collection import rows
from dcu.profiles.layout import Layout
from tests.support.collection import HOUR, stamp


@pytest.mark.parametrize(
    ("family", "status", "is_flag"),
    [
        ("idis", "0-0:96.10.1", True),
        ("idis", "0-0:96.10.2", True),  # that of load profile 2
        ("idis", "0-0:96.11.1", False),
        ("spodes", "0-0:96.5.129", True),
        ("spodes", "0-0:96.5.1", False),
        ("generic", "0-0:96.10.1", False),
    ],
)
def test_which_column_says_that_the_clock_was_set(family, status, is_flag):
    layout = Layout(HOUR, (CLOCK_COLUMN, Column(ClassId.DATA, Obis.parse(status))), (None, None))
    buffer = array([structure(stamp(HOUR), u8(0)), structure(stamp(2 * HOUR), u8(0x28))])

    parsed = rows.parse(buffer, layout, Families(settings.load(toml.shipped("dcu.toml"))).by_name[family], False)

    assert [row.clock_adjusted for row in parsed.rows] == [False, is_flag]
