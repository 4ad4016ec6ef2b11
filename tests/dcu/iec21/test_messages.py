import pytest

from dcu.iec21 import messages
from dcu.iec21.messages import IdentificationReader, IecError, Mode, ReadoutReader, with_parity
from tests.dcu.iec21 import real


def read(reader, raw, step=4096):
    results = (reader.feed(raw[start : start + step]) for start in range(0, len(raw), step))
    return next((result for result in results if result is not None), None)


def framed(block):
    return b"\x02" + block + b"\x03" + bytes([messages.block_check(block + b"\x03")])


def test_what_we_send():
    assert messages.request("") == bytes.fromhex("2f3f210d0a")
    assert with_parity(messages.request("")) == bytes.fromhex("af3f218d0a")
    assert messages.acknowledgement(Mode.READOUT, 9600) == bytes.fromhex("063035300d0a")
    assert messages.acknowledgement(Mode.HDLC, 19200) == b"\x06262\r\n"


@pytest.mark.parametrize(
    ("line", "expected", "reaction_time"),
    [
        (b"/LGZ4ZMF100AC.M26", ("LGZ", 4800, "ZMF100AC.M26", False), 0.2),
        (b"/ISk5MT174-0001", ("ISk", 9600, "MT174-0001", False), 0.02),
        (b"/ISK5\\2MT382-1008", ("ISK", 9600, "MT382-1008", True), 0.2),
        (b"/LGZ5\\2ZMD4054459.B40", ("LGZ", 9600, "ZMD4054459.B40", True), 0.2),
        (b"/ABC0\\@\\2", ("ABC", 300, "", True), 0.2),
    ],
)
@pytest.mark.parametrize("port", [bytes, with_parity])
def test_an_identification_after_noise_and_an_echo(line, expected, reaction_time, port):
    found = read(IdentificationReader(), b"\0\xff/" + port(b"/?12345678!\r\n" + line + b"\r\n"), step=1)
    assert (found, found.reaction_time) == (expected, reaction_time)


@pytest.mark.parametrize("sent", [real.E350, real.MT174, real.LK13])
@pytest.mark.parametrize("port", [bytes, with_parity])
@pytest.mark.parametrize("step", [1, 7, 4096])
def test_real_readouts_pass_their_own_block_check(sent, port, step):
    message = sent[sent.index(b"\x02") :]
    assert read(ReadoutReader(), b"\x03\x06050\r\n\x02\xf8" + port(message) + b"\0", step) == message[1:-2]


def test_no_single_wrong_bit_goes_unnoticed():
    message = with_parity(real.MT174[real.MT174.index(b"\x02") :])
    for bit in range(8, 8 * len(message)):
        damaged = bytearray(message)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            assert read(ReadoutReader(), bytes(damaged)) is None
        except IecError as error:
            assert "parity" in str(error) or "block check" in str(error)


@pytest.mark.parametrize(
    ("reader", "raw", "problem"),
    [
        (IdentificationReader, b"/ABCEmodel\r\n", "mode A or B"),
        (IdentificationReader, framed(b"(ER0003)"), "answers ER0003"),
        (IdentificationReader, b"\x55" * 600, "no identification"),
        (IdentificationReader, b"\xafABC5x\r\n", "parity"),
        (ReadoutReader, framed(b"(ER0014)"), "answers ER0014"),
        (ReadoutReader, framed(b"ERROR 7\r\n!\r\n"), "answers ERROR 7"),
        (ReadoutReader, framed(b"1.8.0(1)\r\n!\r\n").replace(b"(1", b"(2"), "block check"),
        (ReadoutReader, b"\x55" * 600, "no readout"),
        (ReadoutReader, b"\x02" + b"1.8.0(1)\r\n" * 7000, "longer than 64 KiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_named(reader, raw, problem):
    with pytest.raises(IecError, match=problem):
        read(reader(), raw)
