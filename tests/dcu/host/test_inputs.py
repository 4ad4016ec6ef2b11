"""Covers and power fail. FIFOs stand for the devices, and the kernel's answers to ioctl are given by the tests."""

import asyncio
import os
import shutil
import struct
import subprocess
from pathlib import Path
from unittest import mock

import pytest

from dcu.host import input_devices as devices
from dcu.host.input_devices import INPUT_EVENT
from dcu.store.database import snapshot
from tests.support import host
from tests.support.collection import STATUS
from tests.support.host import POWER_FAIL, TAMPER, told

COVER_OPEN, POWER_FAILING = 4, 32
KEY = '[host.inputs.top]\ndevice = "device"\nkey = 148\n'


@pytest.fixture
def device(site):
    os.mkfifo(site.folder / "device")
    with os.fdopen(os.open(site.folder / "device", os.O_RDWR), "wb", buffering=0) as file:
        yield file


def key(value, code=148):
    return INPUT_EVENT.pack(0, 0, 1, code, value) + INPUT_EVENT.pack(0, 0, 0, 0, 0)


def kernel(ioctl):
    """As if the FIFO were a real device."""
    return mock.patch.multiple(devices, fcntl=mock.Mock(ioctl=ioctl), stat=mock.Mock(S_ISFIFO=lambda _: False))


async def test_bounces_other_keys_and_repeats_raise_nothing(site, cabinet, device):
    hes = await host.start(site, cabinet, extra=KEY)
    for events, pause in ((key(1), 0.04), (key(0), 1), (key(1, 149), 1), (key(1)[:5], 1), (key(1)[5:], 1), (key(2), 1)):
        device.write(events)
        await asyncio.sleep(pause)
    assert (await told(hes, TAMPER), await hes.read(0, STATUS)) == ([(1, "top")], COVER_OPEN)


async def test_a_device_that_is_missing_or_vanishes_is_waited_for(site, cabinet, caplog):
    hes = await host.start(site, cabinet, extra=KEY)
    for value in (1, 0):
        await asyncio.sleep(60)
        assert "no such file" in (await host.order(site, "status"))["inputs"]["top"]["problem"]
        os.mkfifo(path := site.folder / "device")
        os.write(descriptor := os.open(path, os.O_RDWR), key(value))
        await asyncio.sleep(10)
        os.close(descriptor)
        path.unlink()
    assert await told(hes, TAMPER) == [(1, "top"), (0, "top")]
    assert caplog.text.count("no such file") == 2


async def test_the_state_is_read_at_the_start_and_after_an_overrun(site, cabinet, device):
    pressed = False

    def ioctl(_, request, bits):
        assert request == devices.EVIOCGKEY
        bits[148 // 8] = pressed << 148 % 8

    with kernel(ioctl):
        await host.start(site, cabinet, extra=KEY + "inverted = true")
        hes = await host.restart(site, cabinet, extra=KEY + "inverted = true")
        assert (await told(hes, TAMPER), await hes.read(0, STATUS)) == ([(1, "top")], COVER_OPEN)

        pressed = True
        device.write(INPUT_EVENT.pack(0, 0, 0, 3, 0) + key(0))
        await asyncio.sleep(1)
        assert await told(hes, TAMPER) == [(1, "top"), (0, "top")]


async def test_a_gpio_line(site, cabinet):
    (site.folder / "chip").touch()
    (line, edges), level = os.pipe(), 1

    def ioctl(_, request, buffer):
        if request == devices.GET_LINE:
            assert devices.LINE_REQUEST.unpack(buffer)[0] == 17
            buffer[-4:] = struct.pack("=i", line)
        else:
            buffer[0] = level

    with kernel(ioctl), os.fdopen(edges, "wb", buffering=0) as events:
        hes = await host.start(site, cabinet, extra='[host.inputs.bottom]\ndevice = "chip"\nline = 17')
        level = 0
        events.write(devices.LINE_EVENT.pack(2))
        await asyncio.sleep(1)
        assert await told(hes, TAMPER) == [(1, "bottom"), (0, "bottom")]
        await site.stop_daemon()


async def test_a_power_fail_warning_commits_at_its_first_edge(site, cabinet):
    def stored_connections():
        with snapshot(site.folder / "state") as reader:
            return len(reader.query("SELECT 1 FROM events WHERE reason = 'connection'"))

    await (await host.start(site, cabinet)).send(0, b"")
    assert not stored_connections()

    warning = asyncio.create_task(cabinet.contacts.set("power_fail", True))
    await asyncio.sleep(0.001)
    assert stored_connections()
    await warning
    await site.stop_dead()

    hes = await host.start(site, cabinet)
    assert await hes.read(0, STATUS) == POWER_FAILING
    await cabinet.contacts.set("power_fail", False)
    assert (await told(hes, POWER_FAIL), await hes.read(0, STATUS)) == ([(1, ""), (0, "")], 0)


@pytest.mark.skipif(not (shutil.which("cc") and Path("/usr/include/linux/gpio.h").exists()), reason="needs a compiler")
def test_the_numbers_and_layouts_are_those_of_the_kernels_headers():
    request = devices.LINE_REQUEST.pack(1, b"\2", 3, 4, 5, 6)
    fields = ["offsets", "consumer", "config.flags", "num_lines", "event_buffer_size", "fd"]
    facts = {
        "sizeof(struct input_event)": INPUT_EVENT.size,
        "sizeof(struct gpio_v2_line_event)": devices.LINE_EVENT.size,
        "offsetof(struct gpio_v2_line_event, id)": devices.LINE_EVENT.pack(1).index(1),
        **{f"offsetof(struct gpio_v2_line_request, {name})": request.index(n) for n, name in enumerate(fields, 1)},
        "GPIO_V2_GET_LINE_IOCTL": devices.GET_LINE,
        "GPIO_V2_LINE_GET_VALUES_IOCTL": devices.GET_VALUES,
        "GPIO_V2_LINE_EVENT_RISING_EDGE": devices.RISING_EDGE,
        "|".join(f"GPIO_V2_LINE_FLAG_{flag}" for flag in ("INPUT", "EDGE_RISING", "EDGE_FALLING")): (
            devices.INPUT_WITH_BOTH_EDGES
        ),
        "EVIOCGKEY(KEY_CNT / 8)": devices.EVIOCGKEY,
        "EVIOCGSW(KEY_CNT / 8)": devices.EVIOCGSW,
        **{name: getattr(devices, name) for name in ("EV_SYN", "EV_KEY", "EV_SW", "SYN_REPORT", "SYN_DROPPED")},
    }
    source = "".join(f"#include <{name}.h>\n" for name in ("stddef", "linux/gpio", "linux/input"))
    source += "".join(f'_Static_assert(({fact}) == {value}u, "{fact}");\n' for fact, value in facts.items())
    result = subprocess.run(
        ["cc", "-fsyntax-only", "-xc", "-"], input=source, text=True, capture_output=True, check=False
    )
    assert (result.returncode, result.stderr) == (0, "")
