"""IEC 62056-21 raises only IecError, in printable words, and reads the same however the bytes arrive.

Nothing that is asked of a readout raises, and its numbers fit COSEM's types. The target adds the frame, the block check
and the parity to each input too.
"""

from zoneinfo import ZoneInfo

from dcu.dlms import axdr
from dcu.dlms.data import Data, Type
from dcu.iec21 import messages, readout, times
from dcu.iec21.messages import ETX, STX, IdentificationReader, IecError, ReadoutReader
from tests.dcu.iec21 import real
from tests.support.virtual_time import START

_ZONE = ZoneInfo("Europe/Warsaw")


def seeds():
    talks = real.E350, real.MT174, real.LK13, real.ZMD310, real.ZMD405
    blocks = b"0.9.4(1261025023000)\r\n1.6.0*01(01.5*kW)(26-03-10 11:00)\r\n", b"0.9.1(000030)0.9.2(260310)", b"(ER01)"
    return [*talks, *map(messages.with_parity, talks), *blocks, b"/?!\r\n/ABc5\\2model\r\n"]


def _read(reader, stream, size):
    try:
        for at in range(0, len(stream), size):
            if (found := reader.feed(stream[at : at + size])) is not None:
                return found
    except IecError as error:
        assert str(error).isprintable()
    return None


def check(data):
    found = _read(IdentificationReader(), data, 7)
    assert found is None or (found.model.isprintable() and found == _read(IdentificationReader(), data, len(data)))
    assert _read(ReadoutReader(), data, 7) == _read(ReadoutReader(), data, len(data) or 1)
    block = messages.without_parity(data).replace(STX, b"").replace(ETX, b"")
    framed = messages.with_parity(STX + block + ETX + bytes([messages.block_check(block + ETX)]))
    assert _read(ReadoutReader(), framed, 64) == block or b"ER" in block[:3]
    try:
        values = readout.parse(data)
    except IecError:
        return False
    for obis, texts in values.items():
        assert len(bytes(obis)) == 6 and 0 < len(texts) <= readout.MAX_VALUES
        if quantity := readout.quantity(values, obis):
            axdr.encode(Data(Type.I64, quantity.number))
            axdr.encode(quantity.scaler_unit.to_data())
        assert all(0 < (times.moment(text, _ZONE, START) or 1) < 2**32 for text in texts)
    assert 0 < (times.clock(values, _ZONE, START) or 1) < 2**32
    assert (readout.serial_number(values) or "").isascii()
    return True
