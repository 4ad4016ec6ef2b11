"""The time, on the sandbox. Also rows 56, 57 and 61 of the second utility's tests."""

import asyncio
from datetime import UTC, datetime
from unittest import mock

import pytest

from dcu.host.root import chrony
from dcu.host.system import Refused
from tests.support import host
from tests.support.collection import DAY, STATUS
from tests.support.host import NTP, TIME_VALIDATION, application, read, told, write
from tests.support.security import CONFIGURATION
from tests.support.virtual_time import START

NOT_VALID = 2


@pytest.mark.parametrize("offset", [-60, round(datetime(2012, 1, 1, tzinfo=UTC).timestamp() - START), 31 * DAY])
@pytest.mark.parametrize(("ordered", "within"), [(True, 20), (False, 100)])
async def test_row56_row57_the_clock_follows_its_server(site, cabinet, offset, ordered, within):
    hes = await host.start(site, cabinet)

    cabinet.time_server.offset = offset
    if ordered:
        await hes.action(0, f"{NTP}/1")
    await asyncio.sleep(within)

    assert (await application(hes)).time == pytest.approx(site.clock.now() + offset, abs=1)
    assert (await told(hes, TIME_VALIDATION))[1:] == [
        (1, f"synchronised with 127.0.0.1; the clock was stepped by {offset:+d} s")
    ]
    cabinet.time_server.answers = False
    hes = await host.restart(site, cabinet)
    assert (await application(hes)).time == pytest.approx(site.clock.now() + offset, abs=1)


async def test_row61_it_asks_at_the_start_and_synchronises_when_the_server_is_back(site, cabinet, many_days):
    server = cabinet.time_server
    server.answers = False
    hes = await host.start(site, cabinet)
    assert server.requests and await hes.read(0, STATUS) == NOT_VALID

    await asyncio.sleep(300)
    server.answers = True
    await asyncio.sleep(100)
    assert await hes.read(0, STATUS) == 0

    server.answers = False
    await asyncio.sleep(7 * 3600)
    assert (await application(await site.connect())).ntp_sync
    await asyncio.sleep(2 * 3600)
    hes = await site.connect()
    assert (await application(hes))[-2:] == (False, NOT_VALID)
    assert [status for status, _ in await told(hes, TIME_VALIDATION)] == [1, 0]


async def test_without_the_helper_the_kernel_says_whether_the_time_is_valid(site, cabinet):
    hes = await host.start(site, cabinet, extra="")
    for site.clock.synchronised in (True, False, True):
        assert (await application(hes)).ntp_sync == site.clock.synchronised
    assert [status for status, _ in await told(hes, TIME_VALIDATION)] == [0, 1]


async def test_the_list_outranks_the_file_until_that_is_edited(site, cabinet):
    def with_file(server):
        return host.restart(site, cabinet, extra=f'[host]\nmode = "sandbox"\nntp_servers = ["{server}"]')

    hes = await with_file("127.0.0.5")
    assert await write(hes, NTP, " 127.0.0.3:1123 ", "127.0.0.4") == 0
    await site.stop_dead()

    hes = await with_file("127.0.0.5")
    assert await read(hes, NTP) == ["127.0.0.3:1123", "127.0.0.4"]
    assert (0, "DCSAP 127.0.0.1: NTP servers: 127.0.0.5 -> 127.0.0.3:1123 127.0.0.4") in await told(hes, CONFIGURATION)
    for server in ("127.0.0.6", "127.0.0.5"):
        assert await read(await with_file(server), NTP) == [server]
        assert f"server {server} port 123 " in (site.folder / "state/sandbox" / chrony.SOURCES).read_text()


async def test_a_list_that_is_malformed_or_cannot_be_stored_changes_nothing(site, cabinet):
    hes = await host.start(site, cabinet)
    path = site.folder / "state/sandbox" / chrony.SOURCES
    before = await read(hes, NTP), path.read_text()

    bad = (
        "",
        "a\nallow all",
        "a b",
        "-x",
        "1.2.3",
        "256.1.1.1",
        "0.0.0.0",
        "224.0.1.1",
        "a:0",
        "a:70000",
        "é",
        "a" * 254,
    )
    assert {await write(hes, NTP, "127.0.0.5", entry) for entry in bad} == {12}
    with site.failing_disk():
        assert await write(hes, NTP, "127.0.0.5") == 2
    await asyncio.sleep(1)

    assert (await read(hes, NTP), path.read_text()) == before


async def test_the_sandbox_asks_nobody_beyond_loopback(site, cabinet):
    hes = await host.start(site, cabinet)
    with mock.patch("dcu.host.sandbox_time.socket") as sockets:
        assert await write(hes, NTP, "192.0.2.1", "ntp.example.net", "2001:db8::1") == 0
        await asyncio.sleep(200)
        assert await read(hes, NTP) == ["192.0.2.1", "ntp.example.net", "2001:db8::1"]
        assert not sockets.mock_calls and not (await application(hes)).ntp_sync
        await site.stop_daemon()


@pytest.mark.parametrize("year", [2020, 2099])
async def test_the_verb_sets_the_clock_through_chronyd_alone(year):
    system = mock.Mock(run=mock.AsyncMock())
    await chrony.VERBS["time-set"](system, [int(datetime(year, 12, 31, 23, 59, 59, tzinfo=UTC).timestamp())])
    [(program, *words)] = [call.args for call in system.run.mock_calls]
    assert program == "chronyc" and f"settime {year}-12-31 23:59:59 UTC" in words


@pytest.mark.parametrize(
    "arguments", [[], [0], [4102444800], [10**30], [True], [None], [1.8e9], ["1800000000"], [1800000000] * 2]
)
async def test_the_verb_checks_the_time_itself(arguments):
    system = mock.Mock()
    with pytest.raises(Refused, match="the years 2020 to 2099"):
        await chrony.VERBS["time-set"](system, arguments)
    assert not system.mock_calls


def tracking(behind="0.0001", leap="Normal"):
    return f"7F000001,127.0.0.5,2,1797824818.7,{behind},0.0,0.0,0.000,5.056,1000000.000,0.0004,0.63,2.0,{leap}\n"


@pytest.mark.parametrize(
    ("output", "synchronised", "answering"),
    [
        (tracking() + "^,*,127.0.0.5,1,6,17,2,-0.000001,0.000005,0.0002\n", True, True),
        (tracking() + "^,*,127.0.0.5,1,6,17,2,1.8,1.8,2.5\n", True, True),
        (tracking() + "^,*,127.0.0.5,1,6,17,2,0.0,0.0,0.0\n^,x,127.0.0.6,1,6,17,2,60.0,60.0,0.0\n", True, True),
        (tracking() + "^,~,127.0.0.5,1,6,37,2,59.9,59.9,0.0002\n", False, True),
        (tracking("-30.0") + "^,*,127.0.0.5,1,6,17,2,0.0,0.0,0.0002\n", False, True),
        (tracking() + "^,?,127.0.0.5,1,8,0,40000,0.0,0.0,0.0002\n", False, False),
        (tracking(leap="Not synchronised") + "^,?,127.0.0.5,0,6,0,4294967295,0.0,0.0,0.0\n", False, False),
    ],
    ids=["good", "slow link", "a false ticker", "a jump", "still slewing", "long silent", "never heard"],
)
async def test_what_chronyc_says_is_judged(output, synchronised, answering):
    status = await chrony.VERBS["time-status"](mock.Mock(run=mock.AsyncMock(return_value=output)), [])
    assert (status.synchronised, status.answering) == (synchronised, answering)


async def test_output_that_makes_no_sense_is_refused():
    with pytest.raises(Refused, match="not understood"):
        await chrony.VERBS["time-status"](mock.Mock(run=mock.AsyncMock(return_value="506 no")), [])
