"""A client that we did not write, iec62056-21, reads the lab's meter; and our parser makes the same of it."""

import asyncio

from iec62056_21.client import Iec6205621Client

from dcu.clock import Clock
from dcu.iec21 import readout
from dcu.lab.iec_bus import IecBus
from dcu.lab.iec_meter import ReadoutMeter
from dcu.lab.models.energa import Energa


class StoppedClock(Clock):
    def now(self):
        return 1_773_140_840


def read_out(port):
    client = Iec6205621Client.with_tcp_transport(("127.0.0.1", port), device_address="00000001")
    client.connect()
    try:
        return client, client.standard_readout()
    finally:
        client.disconnect()


def test_it_reads_the_lab_meter_through_a_serial_server(tmp_path):
    clock = StoppedClock()
    meter = ReadoutMeter(1, 0, Energa.zone, clock, clock.now() - 12 * 86400)

    async def serve():
        bus = IecBus([meter], tmp_path / "iec", 0)
        bus.server_speed = bus.stations[meter].first_speed = 9600
        bus.server_has_parity = True
        bus.start()
        try:
            return await asyncio.to_thread(read_out, await bus.server.open())
        finally:
            await bus.close()

    client, answer = asyncio.run(serve())

    assert (client.manufacturer_id, client.switchover_baudrate) == ("LAB", 9600)
    theirs = [one.value + (f"*{one.unit}" if one.unit else "") for one in answer.data]
    assert len(theirs) > 30
    assert theirs == [value for values in readout.parse(meter.data_block()).values() for value in values]
