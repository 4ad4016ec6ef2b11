from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from dcu.dlms.obis import Obis
from dcu.iec21 import readout, times
from dcu.iec21.messages import IecError
from tests.dcu.iec21 import real

SOFIA = ZoneInfo("Europe/Sofia")


def parse(sent):
    return readout.parse(sent.rpartition(b"\x02")[2].partition(b"\x03")[0])


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    ("sent", "code", "expected"),
    [
        (real.E350, "1.8.0", (61561289, 0, 30)),
        (real.E350, "31.7.0", (35, -2, 33)),
        (real.E350, "82.8.1", (0, 0, 255)),
        (real.E350, "0-0:96.5.0", None),
        (real.MT174, "2.8.0", (98697318, 0, 30)),
        (real.LK13, "1.8.0", (158826927, -1, 30)),
        (real.LK13, "1.8.0*100", (158826, 2, 30)),
        (real.LK13, "81.7.1", (117, 0, 8)),
        (real.LK13, "14.7.0", (499, -1, 44)),
        (real.LK13, "1-0:97.97.0", None),
        (real.ZMD310, "1.8.0*1", (102, 2, 30)),
        (real.ZMD310, "1.6.0", (10102, 0, 27)),
        (real.ZMD310, "36.7.0", (-82, 1, 27)),
        (real.ZMD310, "56.7.0", (167, 1, 27)),
        (real.ZMD310, "151.7.0", (-5, 1, 29)),
        (real.ZMD310, "0.5.1*2", (80000, 0, 27)),
        (real.ZMD310, "0-0:97.97.0", None),
        (real.ZMD405, "1.8.1*12", (755341, -1, 30)),
        (real.ZMD405, "5.8.1", (643714, -1, 32)),
        (b"3.7.0(1,5*kVAr)", "3.7.0", (15, 2, 29)),
        (b"1.8.0&07(12*KWH)", "1.8.0*7", (12, 3, 30)),
        (b"1.8.0(1.2*MWh)", "1.8.0", (12, 5, 30)),
        (b"1.8.0(1.2*mwh)", "1.8.0", (12, -1, 254)),
        (b"31.7.0(250*mA)", "31.7.0", (250, -3, 33)),
        (b"9.8.0(7.5 kVAh)", "9.8.0", (75, 2, 31)),
        (b"7-0:3.0.0(0012.345*m3)", "7-0:3.0.0", (12345, -3, 13)),
        (b"c.6.3(3.6*V)", "0-0:96.6.3", (36, -1, 35)),
        (b"1.8.0(9007199254740.993*kWh)", "1.8.0", (2**53 + 1, 0, 30)),
        (b"1.8.0(999999999999999999.9*kWh)", "1.8.0", None),
        (b"1.8.0(00FF)", "1.8.0", None),
        (b"1.8.0()", "1.8.0", None),
        (b"1.8.0(ER12)", "1.8.0", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_are_exact_and_in_cosem_units(sent, code, expected):
    found = readout.quantity(parse(sent), Obis.parse(code))
    assert (found and (found.number, *found.scaler_unit)) == expected


def test_lines_with_several_data_sets_or_values_and_lines_that_mean_nothing():
    block = b"1.8.1(1*kWh)1.8.2(2*kWh)\r\nP.01(a)()\r\n(b)\r\nVOLTA(3)(4)\r\n1.8.300(5)\r\nhello\r\nL.1(6)\r\n!\r\n"
    assert {str(obis): values for obis, values in readout.parse(block).items()} == {
        "1-0:1.8.1.255": ("1*kWh",),
        "1-0:1.8.2.255": ("2*kWh",),
        "1-0:99.1.0.255": ("a", "", "b"),
        "0-0:98.1.0.255": ("6",),
    }


def test_channel_1_is_channel_0_unless_there_are_both():
    found = readout.parse(b"1-1:1.8.0(1)1-0:1.8.0(0)1-1:2.8.0(2)1-2:2.8.0(3)")
    assert [str(obis)[:9] for obis in found] == ["1-1:1.8.0", "1-0:1.8.0", "1-0:2.8.0", "1-2:2.8.0"]


def test_a_readout_is_bounded_and_not_empty():
    assert len(readout.parse(b"1.8.0" + b"(1)" * 5000)[Obis.parse("1.8.0")]) == readout.MAX_VALUES
    with pytest.raises(IecError, match="more than 2048"):
        readout.parse(b"".join(b"1.%d.%d(1)" % divmod(n, 100) for n in range(2049)))
    with pytest.raises(IecError, match="no value"):
        readout.parse(b"!\r\n")


def test_the_serial_number_is_found_where_each_make_keeps_it():
    samples = real.E350, real.LK13, real.ZMD310, real.ZMD405, real.MT174, b"C.1.0(0000)0.0.0( 12 34)"
    found = [readout.serial_number(parse(sent)) for sent in samples]
    assert found == ["13647123", "001LOG0065282495", "001LGZ0056859504", "54800102", None, "1234"]


@pytest.mark.parametrize(
    ("sent", "now", "expected"),
    [
        (real.MT174, None, "2022-01-27T10:56:44+02:00"),
        (real.ZMD310, None, "2021-04-10T18:55:32+03:00"),
        (real.ZMD405, None, "2021-01-04T23:16:43+02:00"),
        (b"0.9.1(1033000)0.9.2(1261025)", None, "2026-10-25T03:30:00+03:00"),
        (b"0.9.1(0033000)0.9.2(0261025)", None, "2026-10-25T03:30:00+02:00"),
        (b"0.9.1(033000)0.9.2(261025)", "2026-10-25T03:29:00+02:00", "2026-10-25T03:30:00+02:00"),
        (b"0.9.1(0120000)0.9.2(0260701)", None, "2026-07-01T12:00:00+02:00"),
        (b"0.9.1(2120000)0.9.2(2260701)", None, "2026-07-01T12:00:00+00:00"),
        (b"0.9.1(12:00)0.9.2(2026-07-01)", None, "2026-07-01T12:00:00+03:00"),
        (b"0.9.1(0235959)0.9.2(0260102)0.9.4(0260101235959)", None, "2026-01-01T23:59:59+02:00"),
        (b"0.9.1(235959)0.9.2(260102)", "2026-01-02T00:00:03+02:00", "2026-01-01T23:59:59+02:00"),
        (b"0.9.2(260101)0.9.1(000000)", "2026-01-02T00:00:03+02:00", "2026-01-02T00:00:00+02:00"),
        (b"0.9.2(260101)0.9.1(120000)", "2026-01-02T12:00:00+02:00", "2026-01-01T12:00:00+02:00"),
        (b"0.9.1(120000)0.9.2(000000)", None, None),
        (b"0.9.1(120000)0.9.2(01.07.26)", None, None),
        (real.E350, None, None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_clock(sent, now, expected):
    assert times.clock(parse(sent), SOFIA, unix(now) if now else 0) == (expected and unix(expected))


@pytest.mark.parametrize("text", ["2104070015", "12104070015", "210407001500", "1210407001500", "21-04-07 00:15"])
def test_time_stamps(text):
    assert times.moment(text, SOFIA, 0) == unix("2021-04-07T00:15+03:00")
