import pytest
from hypothesis import given
from hypothesis import strategies as st

from plc import usi
from plc.emulator.receiver import Receiver
from plc.usi import Deframer, Frame, LengthBits
from tests.support.vectors import vectors

awkward = st.lists(st.sampled_from(b"\x7e\x7d\x5e\x5d\x00\xff") | st.integers(0, 255), max_size=40).map(bytes)
frames = st.builds(Frame, st.integers(0, 63), awkward.map(lambda rest: b"\x2d" + rest))
GET = bytes.fromhex("7e00f02d0075a87e")


def all_frames(file):
    yield from file["framing"]
    yield from file["prime_indications"]
    for exchange in file["prime_exchanges"] + file["g3_harmony_session"]:
        for frame in filter(None, [exchange.get("request"), *exchange.get("replies", [])]):
            yield frame | {"name": exchange["name"]}


@vectors("usi.json", all_frames)
def test_frames_made_by_the_vendors_code(vector):
    bits = LengthBits.ASF_G3 if vector.get("producer") == "asf_g3" else LengthBits.HARMONY
    frame, wire = Frame(vector["protocol"], bytes.fromhex(vector["payload"])), bytes.fromhex(vector["frame"])
    assert usi.encode(frame, bits) == wire
    assert Deframer(bits).feed(wire) == [frame]


def test_check_values():
    assert [check(b"123456789") for check in (usi.xor8, usi.crc16, usi.crc32)] == [0x31, 0xBEEF, 0x89A1897F]


@given(st.lists(st.tuples(awkward, frames), max_size=5), st.integers(1, 50))
def test_frames_are_found_between_any_junk_and_in_any_pieces(parts, piece):
    stream, deframer = b"".join(junk + usi.encode(frame) for junk, frame in parts), Deframer()
    found = (frame for start in range(0, len(stream), piece) for frame in deframer.feed(stream[start : start + piece]))
    assert all(frame in found for _, frame in parts)


@given(frames, st.integers(0), st.integers(0, 7))
def test_one_wrong_bit_never_gives_the_frame(frame, place, bit):
    wire = bytearray(usi.encode(frame))
    wire[1 + place % (len(wire) - 2)] ^= 1 << bit
    assert frame not in Deframer().feed(bytes(wire))


@pytest.mark.parametrize("text", ["7e00f02d0075a97e", "7e00b02d0075e87e", "7e00f02d7d0075a87e", "7e007e"])
def test_a_wrong_check_length_or_escape_is_reported(text):
    assert Deframer().feed(bytes.fromhex(text)) == [None]


def test_a_frame_without_end_is_not_kept():
    deframer = Deframer()
    assert deframer.feed(b"\x7e" + bytes(100_000)) == [None]
    assert deframer.feed(GET) == [Frame(0x30, b"\x2d\x00\x75")]


def test_a_payload_too_long_for_its_length_bits_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        usi.encode(Frame(0x30, bytes(2048)))


def test_the_modem_loses_a_frame_that_shares_a_flag_or_overruns_its_buffer():
    assert len(Receiver().feed(GET + b"\x7e\x7e" + GET)) == 2
    assert len(Receiver().feed(GET + GET[1:])) == 1
    assert [len(Receiver().feed(usi.encode(Frame(0x30, bytes(size))))) for size in (1020, 1021)] == [1, 0]
