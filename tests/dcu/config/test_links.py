from dataclasses import astuple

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


SIGN_ON = """
state_dir = "state"
[[wired]]
url = "iec:///dev/ttyS3"
address = 12345678
[[wired]]
url = "IEC:///dev/ttyS3"
address = " 00A7 "
baud = 2400
switch_speed = false
[[wired]]
url = "hdlc:///dev/ttyS3"
sign_on = "mode-e"
device_address = "99"
[[wired]]
url = "iec+tcp://192.0.2.1:4001"
parity = "none"
serial = 4711
"""


def test_meters_that_sign_on(tmp_path):
    assert [(entry.location, *astuple(entry.sign_on)[1:]) for entry in load(tmp_path, SIGN_ON).wired] == [
        ("iec:///dev/ttyS3/12345678", 300, True, True, None),
        ("iec:///dev/ttyS3/00A7", 2400, False, True, None),
        ("hdlc:///dev/ttyS3/1", 300, True, True, None),
        ("iec+tcp://192.0.2.1:4001/", 300, False, False, "4711"),
    ]
    assert str(load(tmp_path, SIGN_ON).wired[1].sign_on) == "sign-on to 00A7 at 2400 bit/s 7E1"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("address = 12345678", "", "address: every meter on a shared bus needs one"),
        ('device_address = "99"', "", "device_address: every meter on a shared bus needs one"),
        ('"99"', '"A7"', "device_address: an earlier block on this bus has the same"),
        ("12345678", '"1!\\r\\n"', "address: must be 1 to 32 letters and digits"),
        ("12345678", "1.5", "address: must be text in quotes"),
        ("2400", "2000", "baud: must be one of 300, 600"),
        ("serial = 4711", "switch_speed = true", "switch_speed: a serial server cannot"),
        ("serial = 4711", 'password = "x"', "password: only for a url that starts with tcp:// or hdlc://"),
        ('sign_on = "mode-e"', "", 'device_address: only with sign_on = "mode-e"'),
        ("mode-e", "mode e", "sign_on: .* did you mean mode-e"),
    ],
)
def test_a_mistake_in_a_sign_on_is_named(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, SIGN_ON.replace(old, new, 1))
