"""Meters that speak IEC 62056-21, through the whole daemon."""

import asyncio
import termios
from datetime import datetime
from unittest import mock
from zoneinfo import ZoneInfo

import pytest

from dcu import control
from dcu.dlms.data import octets
from dcu.dlms.obis import Obis
from dcu.dlms.selection import ByEntry
from dcu.dlms.services import Code
from dcu.dlms.timestamp import DateTime
from dcu.iec21.messages import with_parity
from dcu.lab import iec_bus
from dcu.lab.instrument import Quantity
from dcu.meters.links.iec_link import FRESH_FOR
from tests.dcu.iec21 import real
from tests.support.collection import between
from tests.support.dlms_door import OBJECT_LIST, SAPS, associate, start_door
from tests.support.hes import CLOCK, DISCONNECT, ENERGY, NAME
from tests.support.site import rare_chores
from tests.support.virtual_time import elapsed_since, monotonic, until
from tests.support.web import WEB, log_in

DAILY = "7/1-0:99.2.0/2"
SCALER = "3/1-0:1.8.0/3"
LATE, TIME_NOT_VALID = 4, 2
WARSAW = ZoneInfo("Europe/Warsaw")


async def build(site, count=1, *, mode_c=True, mode_e=False, days=1, family="energa"):
    """Gives the first meter's port. The meters that are not wanted have no power."""
    site.build(0, days=days, family=family, iec=count)
    lab = site.lab
    for meter in [lab.balancing, *([] if mode_c else lab.in_mode_c), *([] if mode_e else lab.in_mode_e)]:
        meter.set_power(int(site.clock.now()), False)
    return lab.iec_bus.stations[(lab.in_mode_c if mode_c else lab.in_mode_e)[0]]


def alone(site, more="", url=None):
    url = url or f"iec://{site.folder}/iec"
    return f'[[wired]]\nurl = "{url}"\n{more}\n'


def in_mode_e(site, more="", url=None):
    return alone(site, f'sign_on = "mode-e"\n{more}', url or f"hdlc://{site.folder}/iec")


async def start_any(site, wired, **configuration):
    """For a meter that is not called as the lab has it. Gives a session once it is listed."""
    await site.lab.start()
    await site.start_daemon(modem="", wired=wired, **configuration)
    hes = await site.connect()
    await until(hes.present, step=2)
    return hes


def block_of(sent):
    return sent.rpartition(b"\x02")[2].partition(b"\x03")[0]


def unix(stamp):
    return DateTime.decode(stamp).unix()


def local(text):
    return datetime.fromisoformat(text).replace(tzinfo=WARSAW).timestamp()


async def sleep_until(site, text):
    await asyncio.sleep(local(text) - site.clock.now())


@pytest.fixture
def quiet_days():
    with (
        rare_chores(),
        mock.patch("dcu.meters.links.iec_link._SHORTEST_IDLE", 4 * 3600),
        mock.patch("dcu.meters.links.iec_link._LONGEST_IDLE", 4 * 3600),
        mock.patch("dcu.meters.links.bus_link._LONGEST_DELAY", 1800),
    ):
        yield


async def test_a_readout_is_ordinary_objects_with_units(site):
    station = await build(site, days=40)
    meter = station.meter
    site.lab.set_cover(meter, True)
    hes = await site.start(modem="", wired=alone(site))

    entry = (await hes.extended())["LAB1107012600000001"]
    assert (entry.manufacturer, entry.family, entry.firmware, entry.medium) == (b"LAB", b"iec", b"V1.07", 1)
    assert abs(entry.clock_offset - meter.instrument.clock.offset) <= 1
    assert 0 <= meter.instrument.watt_hours(Quantity.ACTIVE_IMPORT) - await hes.read(1, ENERGY) < 30
    assert [await hes.read(1, f"3/{code}/3") for code in ("15.8.1", "32.7.0", "31.7.0")] == [
        [0, 30],
        [-1, 35],
        [-2, 33],
    ]
    assert await hes.read(1, "3/1.8.0*1/2") < await hes.read(1, "3/1.8.0*2/2") < await hes.read(1, ENERGY)
    assert await hes.read(1, "4/1.6.0/3") == [0, 27]
    assert local("2026-03-01") < unix(await hes.read(1, "4/1.6.0/5")) < site.clock.now()
    texts = [await hes.read(1, f"1/0-0:{code}/2") for code in ("96.1.0", "96.1.9", "97.97.0", "96.51.4", "96.51.1")]
    assert texts == [b"1107012600000001", b"LAB TSNN153", b"00000000", b"", 1]
    await asyncio.sleep(20)
    assert abs(unix(await hes.read(1, CLOCK)) - meter.instrument.meter_time) <= 1

    listed = await hes.read(1, "15/0-0:40.0.0/2")
    assert len(listed) > 30
    for class_id, _, name, (attributes, methods) in listed:
        assert methods == [] and {mode for _, mode, _ in attributes} == {1}
        targets = [f"{class_id}/{Obis(*name)}/{index}" for index, _, _ in attributes if class_id != 7]
        assert not targets or not any((await hes.get(1, *targets)).codes)


async def test_it_is_a_logical_device_of_the_dlms_server(site):
    meter = (await build(site)).meter
    await start_door(site, modem="", wired=alone(site))
    [device] = [number for number, name in await (await associate(site)).read(SAPS) if name == meter.name.encode()]
    head_end = await associate(site, device=device)

    assert bytes(Obis.parse("15.8.1")) in [name for _, _, name, _ in await head_end.read(OBJECT_LIST)]
    [[_, status, imported, *_]] = await head_end.read(DAILY)
    assert status == LATE and 0 <= await head_end.read(ENERGY) - imported < 100
    assert await head_end.action(DISCONNECT) == Code.READ_WRITE_DENIED


async def test_one_readout_serves_all_for_a_while_and_nothing_can_be_changed(site):
    station = await build(site)
    hes = await site.start(modem="", wired=alone(site))
    before = station.signed_on
    await until(lambda: station.signed_on > before)
    await asyncio.sleep(FRESH_FOR + 2)

    before = station.signed_on
    replies = await asyncio.gather(*(hes.get(1, ENERGY, CLOCK) for _ in range(10)))
    assert ([reply.codes for reply in replies], station.signed_on) == ([[0, 0]] * 10, before + 1)
    for _ in range(8):
        await asyncio.sleep(5)
        assert await hes.read(1, ENERGY)
    assert station.signed_on == before + 2

    assert (await hes.set(1, CLOCK, octets(bytes(12)))).codes == [Code.READ_WRITE_DENIED]
    assert (await hes.action(1, DISCONNECT)).codes == [Code.READ_WRITE_DENIED]
    assert (await hes.get(1, "3/9.8.0/2")).codes == [Code.OBJECT_UNDEFINED]


@pytest.mark.parametrize(
    ("make", "more", "speed"),
    [
        ({"manufacturer": "LAb", "offered_speed": 19200}, "", 19200),
        ({}, "switch_speed = false", 300),
        ({"first_speed": 2400, "offered_speed": 2400}, "baud = 2400", 2400),
    ],
)
async def test_speeds_and_reaction_times_through_an_adapter_that_echoes(site, make, more, speed):
    station = await build(site)
    vars(station).update(make)
    site.lab.iec_bus.echo = True
    hes = await site.start(modem="", wired=alone(site, more))

    assert await hes.read(1, ENERGY) and site.lab.iec_bus.cable.host_baud == speed
    assert abs((await hes.extended())[station.meter.name].clock_offset - station.meter.instrument.clock.offset) <= 1


async def test_modes_c_and_e_share_a_serial_server(site):
    await build(site, 2, mode_e=True)
    bus = site.lab.iec_bus
    bus.server_speed = 9600
    for station in bus.stations.values():
        station.first_speed = 9600
    wired = iec_bus.configuration(site.folder, 2).replace("url =", "baud = 9600\nurl =")
    wired = wired.replace(f"://{site.folder}/iec", f"+tcp://127.0.0.1:{await bus.server.open()}")
    hes = await site.start(modem="", wired=wired)

    for meter in bus.stations:
        assert await hes.read(await hes.id_of(meter), NAME) == meter.name.encode()


@pytest.mark.parametrize("more", ["", 'parity = "none"'])
async def test_a_serial_server_that_is_set_to_7e1(site, more):
    await build(site)
    site.lab.iec_bus.server_has_parity = True
    url = f"iec+tcp://127.0.0.1:{await site.lab.iec_bus.server.open()}"
    assert await (await site.start(modem="", wired=alone(site, more, url))).read(1, SCALER) == [0, 30]


@pytest.mark.parametrize(
    ("more", "block", "logged"),
    [
        ("baud = 9600", None, "no meter answers at"),
        ('parity = "none"', None, "no meter answers at"),
        ("address = 2", None, "no meter answers at"),
        ("", b"(ER0007)", "cannot be used: it answers ER0007"),
        ("", block_of(real.MT174), "cannot be used: its readout has no serial number"),
    ],
)
async def test_a_meter_that_cannot_be_read_is_not_listed_and_the_log_says_why(site, caplog, more, block, logged):
    station = await build(site)
    if block:
        station.data_block = lambda: block
    await site.lab.start()
    await site.start_daemon(modem="", wired=alone(site, more))
    await asyncio.sleep(60)

    assert await (await site.connect()).present() == set()
    assert caplog.text.count(logged) == 1


@pytest.mark.parametrize(
    ("sent", "more", "name", "reading"),
    [
        (real.E350, "", "LAB13647123", (61561289, 0)),
        (real.MT174, 'serial = "77"', "LAB77", (502853, 0)),
        (real.ZMD310, "", "LAB001LGZ0056859504", (945, 2)),
    ],
    ids=["no clock", "no serial number", "channel 1"],
)
async def test_real_meters_readouts(site, sent, more, name, reading):
    (await build(site)).data_block = lambda: block_of(sent)
    hes = await start_any(site, alone(site, more), collection="")
    await asyncio.sleep(30)

    assert await hes.present() == {name}
    assert (await hes.read(1, ENERGY), await hes.read(1, SCALER)) == (reading[0], [reading[1], 30])
    [[time, _, imported, *_]] = await hes.read(1, DAILY)
    assert imported == reading[0] and site.clock.now() - 60 < unix(time) < site.clock.now()


async def test_a_scaler_stays_though_the_decimals_change_or_the_value_goes_missing(site):
    station = await build(site)
    station.data_block = lambda: b"C.1.0(1)\r\n1.8.0(%b)\r\n!\r\n" % value
    value = b"12.50*kWh"
    hes = await start_any(site, alone(site))
    await site.stop_daemon()
    found = []
    for value in (b"13*kWh", b"13.1234*kWh", b"-1.5*kWh", b""):  # noqa: B007
        await asyncio.sleep(FRESH_FOR + 1)
        if not site.daemon:
            await site.start_daemon(modem="", wired=alone(site))
            hes = await site.connect()
        reply = await hes.get(1, ENERGY, SCALER)
        found.append(reply.values[0].value if reply.values[0] else reply.codes[0])
        assert await hes.read(1, SCALER) == [1, 30]
    assert found == [1300, 1312.34, -150, Code.OBJECT_UNAVAILABLE]


async def test_a_damaged_readout_is_read_again_and_never_believed(site):
    station = await build(site)
    hes = await site.start(modem="", wired=alone(site))
    first, damaged = await hes.read(1, ENERGY), []

    def disturb(raw):
        """With good parity, so that only the block check can tell."""
        if with_parity(b"\n1.8.0(0") in raw and len(damaged) < 2:
            damaged.append(raw)
            return raw.replace(with_parity(b"\n1.8.0(0"), with_parity(b"\n1.8.0(9"))
        return raw

    station.data_block = lambda: b"\r\n1.8.0(%010.3f*kWh)\r\nC.1.0(1107012600000001)\r\n!\r\n" % (first / 1000 + 1)
    site.lab.iec_bus.disturb = disturb
    await asyncio.sleep(FRESH_FOR + 1)
    assert (await hes.read(1, ENERGY), len(damaged)) == (first + 1000, 2)


async def test_a_dead_meter_is_noticed_holds_up_nobody_and_its_replacement_is_another(site):
    station = await build(site, 2, mode_e=True, family="idis")
    hes = await site.start(modem="", wired=iec_bus.configuration(site.folder, 2))
    dead, *others = site.lab.iec_bus.stations
    ids = [await hes.id_of(meter) for meter in (dead, *others)]
    await site.lab.set_power(dead, False)
    await asyncio.sleep(FRESH_FOR)

    waiting, began = hes.get(ids[0], ENERGY), monotonic()
    assert all([await hes.read(device_id, ENERGY) for device_id in ids[1:]])
    assert elapsed_since(began) < 20 and not waiting.done()
    await asyncio.sleep(90)
    assert await hes.present() == {meter.name for meter in others}
    await site.lab.set_power(dead, True)
    assert (await waiting).codes == [0]
    assert await hes.read(ids[0], "1/0-0:96.7.0/2") == 1

    station.data_block = lambda: block_of(real.E350)
    await asyncio.sleep(120)
    assert await hes.present() == {"LAB13647123", *(meter.name for meter in others)}


async def test_a_stuck_port_is_given_up_and_opened_again(site, caplog):
    await build(site)
    hes = await site.start(modem="", wired=alone(site))
    loop = asyncio.get_running_loop()
    real_call = loop.run_in_executor

    def stuck(executor, call, *arguments):
        return loop.create_future() if "drain" in call.__qualname__ else real_call(executor, call, *arguments)

    with mock.patch.object(loop, "run_in_executor", stuck):
        await asyncio.sleep(150)
        assert await hes.present() == set() and "it is stuck" in caplog.text
    with mock.patch("termios.tcdrain", side_effect=termios.error(5, "Input/output error")):
        await asyncio.sleep(20)
        assert "Input/output error" in caplog.text
    assert await hes.read(1, ENERGY)


@pytest.mark.usefixtures("quiet_days")
@pytest.mark.slow
async def test_each_daily_row_has_the_time_of_its_readout_and_none_is_invented(site):
    meter = (await build(site)).meter
    meter.instrument.set_clock(meter.instrument.time - 7200)
    configuration = {"modem": "", "wired": alone(site), "collection": "", "extra": WEB}
    began = site.clock.now()
    await site.start(**configuration)
    await sleep_until(site, "2026-03-11T00:00:01")
    at_midnight = meter.instrument.watt_hours(Quantity.ACTIVE_IMPORT)
    await sleep_until(site, "2026-03-12T23:00")
    await site.stop_dead()
    await sleep_until(site, "2026-03-14T09:00")
    site.clock.synchronised = False
    await site.start_daemon(**configuration)
    await asyncio.sleep(60)
    site.clock.synchronised = True
    await site.stop_dead()
    await site.start_daemon(**configuration)
    await sleep_until(site, "2026-03-15T00:01")

    hes, direct = await site.connect(), await site.direct()
    rows = await hes.read(1, DAILY)
    expected = [began, *map(local, ("2026-03-11", "2026-03-12", "2026-03-14T09:00", "2026-03-15"))]
    assert all(0 <= unix(row[0]) - time < 5 for row, time in zip(rows, expected, strict=True))
    assert [row[1] for row in rows] == [LATE, 0, 0, LATE | TIME_NOT_VALID, 0]
    assert abs(rows[1][2] - at_midnight) <= 1
    columns = [str(Obis(*column[1])) for column in await hes.read(1, "7/1-0:99.2.0/3")]
    assert columns[2:] == [f"1-0:{code}.255" for code in ("1.8.0", "2.8.0", "15.8.0", "15.8.1", "15.8.2")]
    by_range = await direct.read(1, DAILY, between(local("2026-03-11"), local("2026-03-13")))
    assert [row[1:] for row in by_range] == [row[1:] for row in rows[1:3]]
    assert await direct.read(1, DAILY, ByEntry(4, 0, 2, 3).to_selection()) == [row[1:3] for row in rows[3:]]

    balance = await (await log_in(site, stays=False)).api("/balance")
    supplied = {day["day"]: day["supplied_kwh"] for day in balance["days"] if day["supplied_kwh"]}
    assert supplied == {"2026-03-11": pytest.approx((rows[2][2] - rows[1][2]) / 1000)}


@pytest.mark.usefixtures("quiet_days")
async def test_a_new_register_joins_the_daily_profile_and_collected_rows_stay(site):
    station = await build(site)
    station.data_block = lambda: b"C.1.0(1)1.8.0(1*kWh)"
    await start_any(site, alone(site), collection="")
    await asyncio.sleep(60)
    station.data_block = lambda: b"C.1.0(1)1.8.0(2*kWh)2.8.0(3*kWh)"
    await sleep_until(site, "2026-03-11T00:01")
    station.data_block = lambda: b"C.1.0(1)2.8.0(4*kWh)"
    await sleep_until(site, "2026-03-12T00:01")

    rows = await (await site.connect()).read(1, DAILY)
    assert [row[2:] for row in rows] == [[1, None], [2, 3], [None, 4]]


async def test_its_page_shows_no_round_trip_and_no_relay(site):
    await build(site)
    hes = await site.start(modem="", wired=alone(site), extra=WEB)
    await hes.read(1, ENERGY)
    web = await log_in(site)

    shown, words = await web.api("/meters/1"), (await web.get("/meters/1")).words
    assert shown["requests"] and (shown["round_trip_ms"], shown["has_relay"]) == (None, False)
    assert "round trip" not in words and "Disconnect" not in words


async def test_the_trace_shows_what_is_on_the_wire(site):
    await build(site)
    hes = await site.start(modem="", wired=alone(site, "address = 1"))
    socket, shown = site.folder / "state" / control.DAEMON_SOCKET, []
    latest, _ = await control.call(socket, "trace", None)
    while not any("readout" in text for text in shown[3:]):
        await hes.read(1, ENERGY)
        latest, records = await control.call(socket, "trace", latest)
        shown += [record["text"].removeprefix("IEC 62056-21 ") for record in records]
    assert shown[-4:] == ["/?1!", "/LAB5TSNN153", "ACK 050", "readout of 29 values"]


@pytest.mark.parametrize(("echo", "more", "speed"), [(False, "", 19200), (True, "switch_speed = false", 300)])
async def test_mode_e_signs_on_again_whenever_the_link_has_dropped(site, echo, more, speed):
    station = await build(site, mode_c=False, mode_e=True, family="idis")
    station.offered_speed, site.lab.iec_bus.echo = 19200, echo
    hes = await site.start(modem="", wired=in_mode_e(site, more))
    assert (await hes.action(1, DISCONNECT)).codes == [0]
    assert site.lab.iec_bus.cable.host_baud == speed

    before = station.signed_on
    await asyncio.sleep(300)
    assert await hes.read(1, CLOCK) and station.signed_on == before

    await site.lab.set_power(station.meter, False)
    await site.lab.set_power(station.meter, True)
    assert await hes.read(1, CLOCK) and station.signed_on > before


async def test_a_meter_that_a_dead_daemon_left_in_hdlc_is_reached_at_once(site):
    station = await build(site, mode_c=False, mode_e=True)
    assert await (await site.start(modem="", wired=in_mode_e(site))).read(1, ENERGY)
    await site.stop_dead()
    assert station.speed == 9600

    await site.start_daemon(modem="", wired=in_mode_e(site))
    began = monotonic()
    assert await (await site.connect()).read(1, ENERGY) and elapsed_since(began) < 30


async def test_mode_e_is_not_forced_on_a_meter_that_lacks_it_nor_left_out_for_one_that_needs_it(site, caplog):
    await build(site, mode_e=True)
    await site.lab.start()
    plain = alone(site, "address = 17", f"hdlc://{site.folder}/iec")
    await site.start_daemon(modem="", wired=in_mode_e(site, "address = 18\ndevice_address = 1") + plain)
    await asyncio.sleep(120)

    assert await (await site.connect()).present() == set()
    assert "LAB TSNN153 does not offer mode E" in caplog.text and "no meter answers at" in caplog.text
