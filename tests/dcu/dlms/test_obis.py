import pytest
from hypothesis import given

from dcu.dlms.obis import Obis
from tests.support.strategies import obis_codes


@pytest.mark.parametrize(
    "text",
    [
        "1-0:1.8.0",
        "1-0:1.8.0*255",
        "1-0:1.8.0.255",
        "1.0.1.8.0.255",
        "1.0.1.8.0",
        "1.8.0",
        "0100010800FF",
        "01 00 01 08 00 ff",
        " 1-0: 1.8.0 * 255",
    ],
)
def test_usual_spellings(text):
    assert bytes(Obis.parse(text)) == bytes.fromhex("0100010800FF")


@pytest.mark.parametrize("text", ["", "1.8", "1.0.1.8", "1-0:1.8.256", "1.0.1.8.0.255.1", "energy", "١.٨.٠"])  # noqa: RUF001
def test_what_is_no_obis_code(text):
    with pytest.raises(ValueError, match="not an OBIS code"):
        Obis.parse(text)


@given(obis_codes)
def test_round_trip(obis):
    assert Obis.parse(str(obis)) == obis
