"""docs/conformance.md and the tests in this folder name the same 92 scenarios."""

import re
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs/conformance.md"
ALL = (
    "DCSAP1 to 38, 40 to 42, 50 to 54, 61 to 69, 80 to 91, 95 to 97, 99 to 102",
    "ZDA01 to 06, 10 to 13",
    "UPG01 to 08",
)


def spelled_out(cells):
    """Each scenario as a series and a number, as often as it is named."""
    return sorted(
        (re.match("[A-Z]+", cell)[0], number)
        for cell in cells
        for first, last in re.findall(r"(\d+)(?: to (\d+))?", cell)
        for number in range(int(first), int(last or first) + 1)
    )


def test_the_page_lists_each_of_the_92_scenarios_once():
    listed = spelled_out(re.findall(r"(?m)^\| ((?:DCSAP|ZDA|UPG)\d[^|]*)\|", PAGE.read_text()))

    assert listed == spelled_out(ALL)
    assert len(listed) == 92


def test_each_scenario_has_a_test_and_each_test_a_scenario():
    """A test has its scenario in its name, or in the id of a parameter."""
    sources = "".join(path.read_text() for path in HERE.glob("test_*.py"))
    names = re.findall(r'(?:def test_|")((?:dcsap|zda|upg)\d+)[_"]', sources)

    assert spelled_out({name.upper() for name in names}) == spelled_out(ALL)
