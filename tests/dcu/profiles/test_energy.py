from datetime import date
from types import SimpleNamespace

import pytest

from dcu.dlms import axdr
from dcu.dlms.data import NULL, structure, u32
from dcu.dlms.selection import CLOCK_COLUMN
from dcu.dlms.units import ScalerUnit
from dcu.lab.models.base import registers
from dcu.profiles.layout import Layout
from dcu.profiles.reports import energy
from dcu.profiles.reports.completeness import DayRows
from dcu.store.chunks import Row

QUARTER = 6 * 3600
WH, KWH, TENTHS = (ScalerUnit.of("Wh", scaler) for scaler in (0, 3, -1))
LAYOUTS = {
    "readings": (("1.8.0", "2.8.0"), (WH, WH)),
    "kWh": (("1.8.0", "2.8.0"), (KWH, KWH)),
    "increments": (("1.29.0", "2.29.0"), (TENTHS, TENTHS)),
    "import only": (("1.8.0", "3.8.0"), (WH, ScalerUnit.of("varh"))),
    "export unscaled": (("1.8.0", "2.8.0"), (WH, None)),
    "tariffs": (("1.8.1", "1.8.2"), (WH, WH)),
}
CATALOGUE = SimpleNamespace(
    layouts={
        name: Layout(QUARTER, (CLOCK_COLUMN, *registers(*codes)), (None, *scalers))
        for name, (codes, scalers) in LAYOUTS.items()
    }
)


def rows(layout, *imports, first=0):
    """One for each quarter of a day. None leaves the row out, and export is a tenth of import."""
    return [
        Row(
            n * QUARTER, layout, 0, axdr.encode(structure(NULL, *([NULL] * 2 if v is NULL else [u32(v), u32(v // 10)])))
        )
        for n, v in enumerate(imports, first)
        if v is not None
    ]


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (rows("readings", 100, 200, 300, 400, 600), (500, 50)),
        (rows("readings", 100, None, NULL, 400, 600), (500, 50)),
        (rows("readings", None, 200, 300, 400, 600), None),
        (rows("readings", 100, 200, 300, 400, None), None),
        (rows("readings", 100, 200, 10, 150, 600), None),
        (rows("readings", 2**32 - 20, 2**32 - 10, 0, 10, 20), None),
        (rows("readings", 1000, 2000) + rows("kWh", 30, 40, 50, first=2), (49000, 4900)),
        (rows("increments", 9990, 100, 200, 300, 400), (100, 10)),
        (rows("increments", None, 100, 200, 300, 400), (100, 10)),
        (rows("increments", 100, 100, None, 300, 400), None),
        (rows("import only", 100, 200, 300, 400, 600), (500, 0)),
        (rows("import only", 100, 200) + rows("readings", 300, 400, 600, first=2), None),
        (rows("export unscaled", 100, 200, 300, 400, 600), None),
        (rows("tariffs", 100, 200, 300, 400, 600), None),
        ([], None),
    ],
)
def test_a_days_energy_is_exact_or_unknown(found, expected):
    assert energy.of_day(CATALOGUE, DayRows(date(1970, 1, 1), 0, 4 * QUARTER, found)) == (
        expected and pytest.approx(expected)
    )


def test_a_row_of_zeros_makes_no_spike_and_a_new_register_is_followed():
    def imports(*readings):
        return [(step.end // QUARTER, step.imported) for step in energy.steps(CATALOGUE, rows("readings", *readings))]

    assert imports(9000, 9100, 0, 9300, 9400) == [(1, 100), (4, 100)]
    assert imports(9000, 9100, 0, 50, 120) == [(1, 100), (3, 50), (4, 70)]
