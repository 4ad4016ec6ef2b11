import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.hdlc.frames import Address, Frame, Kind, Splitter
from dcu.dlms.hdlc.parameters import Parameters
from tests.support.vectors import vectors

CLIENT, SERVER = Address(16), Address(1, 16)
POLL = Frame(SERVER, CLIENT, Kind.RR.control(expected=3))
LONG = Frame(CLIENT, SERVER, Kind.INFORMATION.control(), b"\x7e\xa0" * 60)

addresses = st.one_of(
    st.builds(Address, st.integers(0, 0x7F)),
    st.builds(Address, st.integers(0, 0x7F), st.integers(0, 0x7F), st.just(2)),
    st.builds(Address, st.integers(0, 0x3FFF), st.integers(0, 0x3FFF), st.just(4)),
)
payloads = st.binary(max_size=40) | st.just(POLL.encode())
frames = st.builds(Frame, addresses, addresses, st.integers(0, 255), payloads, st.booleans())


@vectors("spodes.json", lambda file: [entry for entry in file["valid"] if entry["layer"] == "hdlc"])
def test_the_standards_examples(vector):
    raw, stated = bytes.fromhex(vector["hex"]), vector["params"]
    frame = Frame.decode(raw)
    assert frame.encode() == raw
    assert Splitter().feed(raw) == [frame]
    assert [byte >> 1 for byte in frame.destination.encode() + frame.source.encode()] == stated["dst"] + stated["src"]
    assert SERVER in (frame.destination, frame.source)
    assert (f"{frame.control:02X}", frame.segmented) == (stated["control"], stated["segmented"])
    if "apdu_hex" in vector:
        assert frame.information[3:] == bytes.fromhex(vector["apdu_hex"])


@vectors("spodes.json", lambda file: file["invalid"])
def test_the_standards_misprints_are_refused(vector):
    raw, splitter = bytes.fromhex(vector["hex"]), Splitter()
    with pytest.raises(DecodeError):
        Frame.decode(raw)
    assert splitter.feed(raw + POLL.encode()) + splitter.timed_out() == [POLL]


@pytest.mark.parametrize(
    ("address", "text"),
    [
        (Address(1), "03"),
        (Address(1, 16), "0221"),
        (Address(1, 16, 4), "00020021"),
        (Address(1, 0x7F), "000200ff"),
        (Address(0x1234, 0x3FFD), "4868fefb"),
    ],
)
def test_addresses(address, text):
    read = Address.read(Cursor(bytes.fromhex(text)))
    assert (address.encode().hex(), read, read.size) == (text, address, len(text) // 2)


@pytest.mark.parametrize("parts", [(128,), (-1,), (1, 0x4000), (1, 200, 2), (1, 16, 1), (1, 16, 3), (1, None, 2)])
def test_addresses_that_do_not_fit(parts):
    with pytest.raises(ValueError, match="HDLC address"):
        Address(*parts)


@pytest.mark.parametrize("text", ["000221", "0000000021", "02"])
def test_addresses_of_other_sizes_are_refused(text):
    with pytest.raises(DecodeError):
        Address.read(Cursor(bytes.fromhex(text)))


def holds_part_of_a_frame(splitter):
    return len(splitter._buffer) > len(b"\x7e")


@given(st.lists(frames, max_size=5), st.integers(0, 3), st.integers(1, 30))
def test_a_stream_in_any_pieces_with_shared_or_repeated_flags(sent, extra_flags, piece):
    stream = b"\x7e" + (b"\x7e" * extra_flags).join(frame.encode()[1:] for frame in sent)
    splitter = Splitter()
    assert [frame for at in range(0, len(stream), piece) for frame in splitter.feed(stream[at : at + piece])] == sent
    assert not holds_part_of_a_frame(splitter)


@given(st.lists(st.sampled_from([b"\x7e", b"\x7e\xa7", b"\x00"]) | st.binary(max_size=4)).map(b"".join))
def test_noise_does_not_cost_the_next_frame(noise):
    assert Splitter().feed(noise + LONG.encode()) == [LONG]


def test_no_damaged_bit_passes_or_holds_up_the_next_frame():
    raw = LONG.encode()
    for bit in range(8 * len(raw)):
        damaged = (int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw))
        assert Splitter().feed(damaged + POLL.encode()) == [POLL]


def test_a_frame_that_breaks_off_hides_the_next_only_until_the_line_is_quiet():
    splitter = Splitter()
    assert splitter.feed(LONG.encode()[:20] + POLL.encode()) == []
    assert holds_part_of_a_frame(splitter)
    assert splitter.timed_out() == [POLL]
    assert not holds_part_of_a_frame(splitter)


def test_endless_noise_is_not_kept():
    splitter = Splitter()
    for _ in range(300):
        assert splitter.feed(LONG.encode()[:20]) == []
    assert len(splitter._buffer) < len(LONG.encode())


def test_parameters_are_cut_to_the_other_sides():
    theirs = bytes.fromhex("818014 05020100 06020040 070400000007 080400000007")
    assert Parameters(512, 512).agreed_with(theirs) == Parameters(64, 256)
    assert Parameters(512, 64).agreed_with(b"") == Parameters(128, 64)
    assert Parameters().encode() == bytes.fromhex("818012 050180 060180 070400000001 080400000001")


@pytest.mark.parametrize("text", ["81", "828000", "818004050180", "8180020501", "818003050100"])
def test_bad_parameters_are_refused(text):
    with pytest.raises(DecodeError):
        Parameters().agreed_with(bytes.fromhex(text))
