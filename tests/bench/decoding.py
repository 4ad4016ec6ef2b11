"""Decoding a profile of 6,048 rows by 8 columns, the least CPU time of 25 runs each, with the garbage collector on."""

import gc
import time

from dlms_cosem.utils import parse_as_dlms_data
from gurux_dlms import GXByteBuffer, GXDLMSClient

from dcu.dlms import axdr
from dcu.dlms.data import NULL, array, octets, structure, u8, u32
from dcu.dlms.timestamp import DateTime
from tests.bench.figure import Figure
from tests.support.hes import plain

ROWS = 6048


def profile(null_times):
    def row(n):
        stamp = NULL if null_times and n else octets(DateTime.at(1_767_225_600 + 900 * n).encode())
        return structure(stamp, u8(n % 3), *(u32(1_000_000 * column + 37 * n) for column in range(6)))

    return array(map(row, range(ROWS)))


def gurux(raw):
    return GXDLMSClient().getValue(GXByteBuffer(bytearray(raw)), False)


def best_times(decoders, raw):
    """In turns, so that a busy moment of the machine hits all alike."""
    times = {decoder: [] for decoder in decoders}
    for _ in range(25):
        for decoder in decoders:
            gc.collect()
            began = time.process_time()
            decoder(raw)
            times[decoder].append(time.process_time() - began)
    return [min(found) for found in times.values()]


def measure():
    for null_times in (False, True):
        expected = profile(null_times)
        raw = axdr.encode(expected)
        assert axdr.decode(raw) == expected
        assert parse_as_dlms_data(raw) == plain(expected) == [list(row) for row in gurux(raw)]
        ours, *theirs = best_times([axdr.decode, parse_as_dlms_data, gurux], raw)
        for peer, seconds, target in zip(("dlms-cosem", "gurux-dlms"), theirs, (5, 10), strict=True):
            what = f"speed against {peer}{', timestamps null-compressed' if null_times else ''}"
            yield Figure(what, seconds / ours, f"{ours * 1000:.1f} ms against {seconds * 1000:.0f} ms", at_least=target)
