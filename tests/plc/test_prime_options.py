import asyncio

import pytest

from plc.emulator.prime_firmware import Firmware
from plc.modem import Datagram, NotSent
from plc.prime.board import Settings
from plc.prime.options import PrimeOptions
from plc.prime.probe import describe
from plc.serial_port import PortError
from tests.plc.conftest import only_reads, requests_to
from tests.support.virtual_time import until

OLD = Firmware(is_1_4=False)


@pytest.mark.parametrize("firmware", [Firmware(), OLD], ids=["1.4", "1.3.6"])
async def test_each_channel_is_taken_by_a_running_modem_and_kept_through_a_reboot(emulate, drive, firmware):
    emulator, _, _ = emulate(3, firmware=firmware)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 3)
    for channel in range(2, 9):
        modem = await drive.again(modem, options=PrimeOptions(channel_mask=1 << channel - 1))
        await until(lambda: seen.up)
        assert (await modem.settings()).channel == emulator.attributes.channel == channel
        await until(lambda: len(seen.nodes) == 3, within=20)
        assert [await modem.send(node, Datagram(1, 1, b"x")) for node in list(seen.nodes.values())] == [True] * 3

    emulator.reboot()
    await asyncio.sleep(30)
    assert (emulator.attributes.channel, len(seen.nodes), seen.problems) == (8, 3, [])


async def test_options_that_the_modem_has_already_disturb_nothing(emulate, drive):
    emulator, _, _ = emulate(3, firmware=Firmware(mac_bc=True, allowed_channels=0x0F))
    await asyncio.sleep(30)
    frames, options = requests_to(emulator), PrimeOptions(1, True, 0)
    modem, seen = drive(options=options)
    await until(lambda: seen.up)

    assert await modem.settings() == Settings(1, 0x0F, True, 0, False)
    assert modem.board == ("HB14.01.01", emulator.attributes.mac, True)
    assert (seen.joins, seen.problems, only_reads(frames)) == (3, [], True)


@pytest.mark.parametrize(
    ("firmware", "options", "words", "channel"),
    [
        (Firmware(), PrimeOptions(channel_mask=0b1100), "uses channel 3", 3),
        (Firmware(allowed_channels=0b1001), PrimeOptions(channel_mask=0b1100), "uses channel 4", 4),
        (Firmware(allowed_channels=1), PrimeOptions(channel_mask=2), "band plan", 1),
        (Firmware(False, allowed_channels=1), PrimeOptions(channel_mask=2), "does not take channel 2", 1),
        (Firmware(), PrimeOptions(mac_bc=True), "mac_bc be turned on", 1),
        (OLD, PrimeOptions(mac_bc=False), "needs PRIME 1.4", 1),
        (OLD, PrimeOptions(security_profile=1), "security profile 1", 1),
    ],
)
async def test_what_the_modem_cannot_do_is_reported_once_and_the_network_runs(
    emulate, drive, firmware, options, words, channel
):
    emulator, _, _ = emulate(2, firmware=firmware)
    modem, seen = drive(options=options)
    await asyncio.sleep(120)
    emulator.reboot()
    await asyncio.sleep(120)

    assert [words in problem for problem in seen.problems] == [True]
    assert (len(seen.nodes), emulator.attributes.channel, list(modem.problems.values())) == (2, channel, seen.problems)


async def test_options_given_while_the_modem_is_away_are_applied_later(emulate, drive):
    emulator, _, _ = emulate(1)
    modem, seen = drive()
    await until(lambda: seen.nodes)
    emulator.power_off()
    modem = await drive.again(modem, options=PrimeOptions(channel_mask=4))
    for call in (modem.settings, modem.counters):
        with pytest.raises(NotSent):
            await call()
    emulator.power_on()
    await until(lambda: emulator.attributes.channel == 3 and seen.nodes, within=30)


async def test_a_board_left_in_manufacturing_mode_is_brought_out(emulate, drive):
    emulator, _, _ = emulate(1, firmware=OLD)
    emulator.attributes.in_manufacturing_mode = True
    _, seen = drive()
    await until(lambda: seen.nodes, within=30)


@pytest.mark.parametrize("wrong", [{"channel_mask": 0}, {"channel_mask": 256}, {"security_profile": 3}])
def test_options_out_of_range(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))}"):
        PrimeOptions(**wrong)


async def test_the_probe_describes_a_modem_and_changes_nothing(emulate):
    emulator, _, _ = emulate(20)
    await asyncio.sleep(30)
    frames = requests_to(emulator)
    assert await describe(str(emulator.cable.path), 115200) == {
        "state": "base node",
        "version": "HB14.01.01",
        "PRIME": "1.4",
        "EUI-48": "02:00:00:ff:fe:01",
        "channel": "1",
        "mac_bc": "off",
        "security profile": "0",
        "whitelist": "off",
        "registered nodes": "20",
    }
    assert only_reads(frames)


async def test_the_probe_on_a_new_board_a_dead_one_and_a_port_that_fails(emulate):
    emulator, _, _ = emulate(0, mac=bytes(6), firmware=OLD)
    port = str(emulator.cable.path)
    found = await describe(port, 115200)
    assert (found["state"], found["PRIME"], found["EUI-48"]) == ("in manufacturing mode", "1.3.6", "none")

    emulator.power_off()
    assert await describe(port, 115200) is None
    asyncio.get_running_loop().call_later(1, emulator.cable.unplug)
    for words in ("gone away", "does not exist"):
        with pytest.raises(PortError, match=words):
            await describe(port, 115200)
