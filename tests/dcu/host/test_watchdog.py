"""What starves the watchdog, and what does not. tests/system/test_service.py has the real socket and systemd."""

import asyncio
import logging
import os
import socket
import sys
import threading
from types import SimpleNamespace
from unittest import mock

import pytest

from dcu.host import systemd, watchdog
from plc.prime.dialogue import Dialogue
from tests.support.virtual_time import monotonic

TIMEOUT = 120
LONG_ENOUGH = watchdog.ERRAND_INTERVAL + watchdog.PATIENCE + TIMEOUT + 1


@pytest.fixture
def told(monkeypatch):
    messages = []
    monkeypatch.setenv("NOTIFY_SOCKET", "@nowhere")
    monkeypatch.setenv("WATCHDOG_USEC", str(TIMEOUT * 1_000_000))
    monkeypatch.delenv("WATCHDOG_PID", raising=False)
    monkeypatch.setitem(sys.modules, "systemd.daemon", SimpleNamespace(notify=messages.append))
    monkeypatch.setattr(watchdog, "_LOOK_AT_QUEUES", 20)
    return messages


async def is_fed(told):
    """In the last time-out of a stretch in which anything that is stuck is found out."""
    await asyncio.sleep(LONG_ENOUGH - TIMEOUT)
    told.clear()
    await asyncio.sleep(TIMEOUT)
    return "WATCHDOG=1" in told


def complaints(caplog):
    return [record.getMessage().split(" for ")[0] for record in caplog.records if record.levelno == logging.CRITICAL]


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_dead_meters_a_full_disk_and_a_dead_or_unplugged_modem_are_no_reason(site, told, caplog):
    await site.start(meters=1)
    assert await is_fed(told)

    with site.failing_disk():
        for meter in site.lab.meters.values():
            await site.lab.set_power(meter, False)
        assert await is_fed(told)
        site.lab.modem.power_off()
        assert await is_fed(told)
        site.lab.modem.cable.unplug()
        assert await is_fed(told)

    assert not complaints(caplog)


async def test_a_stuck_writer_starves_it_until_it_goes_on(site, told, caplog):
    await site.start(meters=0)
    loop = asyncio.get_running_loop()

    with mock.patch.object(loop, "run_in_executor", return_value=loop.create_future()) as commit:
        await site.connect(("127.0.0.1", site.daemon.dcsap.port))
        await asyncio.sleep(watchdog.ERRAND_INTERVAL)
        assert not await is_fed(told)
    assert complaints(caplog) == ["no progress in the database's writer"]

    _, work, changes = commit.call_args.args
    commit.return_value.set_result(work(changes))
    assert await is_fed(told)


async def test_a_driver_that_never_ends_its_turn_starves_it(site, told, caplog):
    await site.start(meters=0)

    with mock.patch.object(Dialogue, "_end_turn"):
        assert not await is_fed(told)

    assert complaints(caplog) == ["no progress in the modem's driver"]


async def test_a_listener_that_takes_no_caller_starves_it(site, told, caplog):
    site.build(0)
    with mock.patch.object(asyncio.get_running_loop(), "sock_accept", lambda _: asyncio.Event().wait()):
        await site.start_daemon(modem='kind = "none"', wired="")
        assert await is_fed(told)

        with socket.create_connection(site.daemon.dcsap):
            assert not await is_fed(told)

    assert complaints(caplog) == ["no progress in the DCSAP listener"]


async def test_a_listener_that_is_behind_but_at_work_is_not_stuck():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        callers = [socket.create_connection(listener.getsockname()) for _ in range(3)]
        errand, began = asyncio.create_task(watchdog.callers_are_taken()), monotonic()
        await asyncio.sleep(1)
        assert not errand.done()

        listener.accept()[0].close()
        await errand

        assert monotonic() - began < 2
        for caller in callers:
            caller.close()


def test_a_watchdog_that_is_meant_for_another_process_is_left_alone(told, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
    assert systemd.watchdog_timeout() == TIMEOUT
    monkeypatch.setenv("WATCHDOG_PID", str(os.getppid()))
    assert systemd.watchdog_timeout() is None


def test_a_start_that_does_nothing_gets_no_more_time(told, monkeypatch):
    looks = threading.Semaphore(0)
    monkeypatch.setattr(systemd, "_LOOK_EVERY", 0)
    monkeypatch.setattr(systemd.time, "clock_gettime", lambda _: looks.release() or 1.0)

    with systemd.starting():
        for _ in range(5):
            looks.acquire()

    assert told == []


def test_text_cannot_add_a_field_to_a_message(told):
    systemd.notify(STATUS="one\nREADY=1")
    assert told == ["STATUS=one READY=1"]


def test_without_the_library_each_line_carries_its_priority(monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "systemd.journal", None)
    status = os.fstat(sys.stderr.fileno())
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino + 1}")
    assert not systemd.JournalHandler.is_wanted()
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
    assert systemd.JournalHandler.is_wanted()

    systemd.JournalHandler().handle(logging.makeLogRecord({"levelno": logging.WARNING, "msg": "one\n<0>two \udcff"}))

    assert capfd.readouterr().err == "<4>one\n<4><0>two \\udcff\n"
