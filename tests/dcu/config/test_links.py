import pytest

from dcu.config.toml import ConfigError
from plc.g3.options import Band, G3Options
from plc.prime.options import PrimeOptions
from tests.support.config import load

LINKS = """state_dir = "state"
[modem]
kind = "g3"
port = "/dev/ttyS1"
[modem.prime]
channel_mask = 4
[modem.g3]
band = "fcc"
pan_id = 0x781D
tone_mask = "ff:ff:ff:ff:0f 00 00 00 00"
[[wired]]
url = "hdlc:///dev/ttyS2"
address = 17
[[wired]]
url = "hdlc:///dev/ttyS2"
address = 3000
[[wired]]
url = "HDLC+TCP://192.0.2.1:4001/"
"""


def test_one_line_chooses_the_modem(tmp_path):
    mask = bytes.fromhex("ffffffff0f00000000")
    assert load(tmp_path, LINKS).modem.options == G3Options(Band.FCC, 0x781D, tone_mask=mask)
    assert load(tmp_path, LINKS.replace('"g3"', '"prime"')).modem.options == PrimeOptions(channel_mask=4)


def test_meters_on_a_bus_and_behind_a_serial_server(tmp_path):
    assert [(entry.url, entry.hdlc.address.physical) for entry in load(tmp_path, LINKS).wired] == [
        ("hdlc:///dev/ttyS2", 17),
        ("hdlc:///dev/ttyS2", 3000),
        ("hdlc+tcp://192.0.2.1:4001", None),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 4", "= 256", "modem.prime.channel_mask: must be from 1 to 255"),
        ("fcc", "cenelec", "modem.g3.band: .* did you mean cenelec-"),
        ("0x781D", "0x7B1D", "modem.g3.pan_id: .* as 0x781D has"),
        (' 00"', '"', "modem.g3.tone_mask: must have 9 bytes"),
        ("ttyS2", "ttyS1", "url: this is the modem's port"),
        ("hdlc:///dev", "hdlc://dev", "url: write it as"),
        ("hdlc:///dev/ttyS2", "tcp://192.0.2.1", "address: only for a url that starts with hdlc"),
        ("3000", "17", "give each its own address"),
        ("address = 3000", "", "address: every meter on a shared bus needs one"),
        ("3000", "3000\nbaud = 19200", "baud: an earlier block gives this bus 9600"),
        ("3000", "3000\naddress_size = 2", "address_size: does not fit"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, LINKS.replace(old, new, 1))
