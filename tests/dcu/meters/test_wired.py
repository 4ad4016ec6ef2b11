import asyncio
import contextlib
from dataclasses import replace

import pytest

from dcu.dlms.data import u32
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.lab.tcp_port import TcpPort
from plc.modem import Datagram
from tests.support.hes import ENERGY, INFORMATION, NAME, TIMEOUT
from tests.support.virtual_time import until


def wired(site, *lines):
    return "\n".join(["[[wired]]", f'url = "tcp://127.0.0.1:{site.lab.balancing_port.number}"', *lines])


async def test_a_meter_that_closes_idle_connections_stays_present(site):
    hes = await site.start(meters=0)
    before = await hes.meters()
    for _ in range(8):
        await asyncio.sleep(450)
        assert await hes.read(1, ENERGY)
    assert await hes.meters() == before


async def test_a_request_waits_while_the_meter_is_off(site):
    hes = await site.start(meters=0)
    await site.lab.set_power(site.lab.balancing, False)
    await asyncio.sleep(2)
    assert await hes.present() == set()

    reply = hes.get(1, NAME)
    await asyncio.sleep(200)
    await site.lab.set_power(site.lab.balancing, True)

    assert (await reply).value.value == site.lab.balancing.serial
    assert await hes.present() == {site.lab.balancing.name}


async def test_a_meter_that_keeps_the_connection_but_stops_answering_is_gone(site):
    hes = await site.start(meters=0)
    await hes.set(0, TIMEOUT, u32(300))
    site.lab.balancing.set_power(int(site.clock.now()), False)

    assert (await hes.get(1, NAME)).size == -5
    assert await hes.present() == set()


async def test_another_meter_at_the_same_address_gets_another_id_and_none_of_the_requests(site):
    [spare] = site.build(1)
    site.lab.line.stations.clear()
    await site.lab.start()
    await site.start_daemon()
    hes = await site.connect()
    await until(hes.present)
    await site.lab.balancing_port.close()
    replacement = TcpPort(spare, site.lab.balancing_port.number)
    await replacement.open()

    assert (await hes.get(1, NAME)).size == -5
    assert await hes.present() == {spare.name}
    assert await hes.read(2, NAME) == spare.serial
    await replacement.close()


@pytest.mark.parametrize("has_public_client", [True, False])
async def test_client_and_password_override_the_familys(site, has_public_client):
    site.build(0)
    policies = site.lab.balancing.policies
    policies[17] = replace(policies.pop(1), password=b"Tr0ub4dor")
    if not has_public_client:
        policies[16] = replace(policies[16], password=b"other")
    await site.lab.start()
    await site.start_daemon(wired=wired(site, "client = 17", 'password = "Tr0ub4dor"', 'family = "generic"'))
    hes = await site.settle()

    assert await hes.read(1, ENERGY)
    assert (await hes.extended())[site.lab.balancing.name].family == b"generic"


async def test_a_wrong_password_is_not_tried_again_to_identify_a_meter(site, caplog):
    site.build(0)
    meter, tried = site.lab.balancing, []
    del meter.policies[16]
    receive = meter.receive
    meter.receive = lambda datagram: tried.append(datagram.payload) or receive(datagram)
    await site.lab.start()
    await site.start_daemon(wired=wired(site, 'password = "mistyped"'))

    await asyncio.sleep(3600)

    assert sum(b"mistyped" in request for request in tried) == 1
    assert "it refused the password" in caplog.text
    assert "mistyped" not in caplog.text


async def test_a_port_that_speaks_something_else_disturbs_nobody(site, caplog):
    def greet(_, writer):
        writer.write(b"SSH-2.0-OpenSSH_9.2\r\n")
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as stranger:
        hes = await site.start(extra=f'[[wired]]\nurl = "tcp://127.0.0.1:{stranger.sockets[0].getsockname()[1]}"')

        assert len(await hes.meters()) == 3
        assert await hes.read(1, f"{INFORMATION}/4") == 0
        assert "does not speak the DLMS wrapper" in caplog.text


@pytest.mark.parametrize("when", ["after a release", "on the public client"])
async def test_a_meter_that_hangs_up_is_listed_all_the_same(site, when):
    site.build(0)
    meter, receive = site.lab.balancing, site.lab.balancing.receive

    def hanging_up(datagram):
        if datagram.payload[0] == 0x62 if when == "after a release" else datagram.source_port == 16:
            raise ConnectionResetError
        return receive(datagram)

    meter.receive = hanging_up
    await site.lab.start()
    await site.start_daemon(wired=wired(site, 'password = "30000000"'))
    hes = await site.settle(within=30)

    assert await hes.read(1, ENERGY)


async def test_a_meter_that_hangs_up_on_a_wrong_password_gets_it_only_once(site):
    site.build(0)
    meter, tried = site.lab.balancing, []

    async def serve(reader, writer):
        unwrapper = Unwrapper()
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while received := await reader.read(4096):
                for request in unwrapper.feed(received):
                    writer.writelines(Wrapped(*reply).encode() for reply in meter.receive(Datagram(*request)))
                    if b"mistyped" in request.apdu:
                        tried.append(request)
                        return

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        await site.start_daemon(modem="", wired=f'[[wired]]\nurl = "{url}"\npassword = "mistyped"')
        await asyncio.sleep(400)
        assert (await (await site.connect()).get(1, ENERGY)).size == -15
        await site.stop_daemon()

    assert len(tried) == 1
