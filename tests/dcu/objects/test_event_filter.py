import pytest

from dcu.dlms import axdr
from dcu.dlms.data import boolean, i8, i32, octets, structure, u8, u16, u32, u64
from dcu.dlms.services import Selection
from tests.support.security import EVENTS, PUSH, Event, events
from tests.support.web import start_bare


@pytest.fixture
async def hes(site):
    hes = await start_bare(site, web="")
    assert (await hes.action(0, f"{EVENTS}/1", structure(u64(0), u32(0), u32(3), u8(0), i8(0), octets("")))).codes == [
        0
    ]
    return hes


async def filtered(hes, device_id, reason):
    wanted = structure(boolean(False), u32(25), u64(0), device_id, reason)
    return list(map(Event._make, await hes.read(0, f"{EVENTS}/2", Selection(2, axdr.encode(wanted)))))


async def test_minus_one_means_any_in_an_unsigned_type_too(hes):
    everything = await events(hes)
    assert len({event.device_id for event in everything}) > 1 < len({event.reason for event in everything})

    for minus_one in (i8(-1), i32(-1), u16(2**16 - 1), u32(2**32 - 1), u64(2**64 - 1)):
        assert await filtered(hes, i32(-1), minus_one) == everything
    for minus_one in (u32(2**32 - 1), u64(2**64 - 1)):
        assert await filtered(hes, minus_one, i32(-1)) == everything


async def test_all_ones_stays_a_number_where_it_can_be_one(hes):
    assert [event.reason for event in await filtered(hes, i32(-1), u8(255))] == [PUSH]
    assert await filtered(hes, u16(2**16 - 1), i32(-1)) == []
