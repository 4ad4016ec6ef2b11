"""`dcu lab receive`, and the receiver behind it."""

import asyncio

import pytest

from dcu.cli.commands import lab_receive
from dcu.dlms.security import Keys
from dcu.events.reasons import Reason
from dcu.lab.receiver import Receiver
from tests.scenarios.test_erm_collection import task
from tests.support.dlms_door import give_own_keys, keys_of
from tests.support.mdc import households, stored
from tests.support.processes import BIN, eventually, free_port, run, started
from tests.support.web import WEB, start_bare


async def listening(site, keys, more):
    await give_own_keys(site)
    taken, troubles = [], []
    server = await asyncio.start_server(Receiver(keys, taken.append, troubles.append).serve, "127.0.0.1", 0)
    return server, taken, troubles, f'{WEB}[delivery]\nto = "127.0.0.1:{server.sockets[0].getsockname()[1]}"\n{more}\n'


async def test_it_joins_parts_and_drops_the_rows_that_a_second_task_repeats(site):
    [meter] = households(site)
    server, taken, troubles, section = await listening(site, keys_of(), "max_pdu = 256")
    await site.start(wired="", extra=section + task("load", "once") + task("load", "once", name='"again"'))
    server.close()

    [rows] = stored(site).values()
    assert sum(len(one.new) for one in taken) == sum(one.repeats for one in taken) == len(rows) and not troubles
    heading, first, *_ = lab_receive._rows(taken[0], every_row=True).splitlines()
    assert heading.startswith(f"{meter.name}  task load  1-0:99.1.0.255  new rows: ") and " Wh" in first


@pytest.mark.parametrize("mode", ["confirm = true", "confirm = false"])
async def test_what_it_cannot_decipher_does_not_count_as_received(site, mode):
    server, taken, troubles, section = await listening(site, Keys(bytes(16), bytes(16)), mode)
    await start_bare(site, section)
    site.daemon.web.parts.events.record(Reason.TAMPER, 1)
    await asyncio.sleep(60)
    server.close()

    assert not taken and troubles[0] == "a message is refused: it cannot be deciphered"
    assert len(site.daemon.web.parts.courier.alarms) == 1


@pytest.mark.full_size
def test_the_demo_delivers_to_dcu_lab_receive(tmp_path):
    assert "--deliver-to" in run("lab", "--state", tmp_path, "receive").stderr
    options = "--meters", 1, "--days", 1, "--instant", "--dcsap-port", 0, "--web-port", 0
    with started(
        BIN / "dcu", "demo", "--state", tmp_path, *options, "--deliver-to", f"127.0.0.1:{free_port()}"
    ) as demo:
        demo.port_when_ready()
        with started(BIN / "dcu", "lab", "--state", tmp_path, "receive") as receiver:
            eventually(lambda: "listening" in receiver.output)
            run("lab", "--state", tmp_path, "case", "open", "top")
            eventually(lambda: "tamper 1  top" in receiver.output and "task load" in receiver.output)
