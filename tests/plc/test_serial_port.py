import os

import pytest

from plc.serial_port import PortError, open_port


async def test_a_port_that_vanishes_under_a_write_fails_without_a_traceback(caplog):
    master, slave = os.openpty()
    async with open_port(os.ttyname(slave), 115200, lambda _: None) as port:
        port.write(b"x")
        os.close(master)
        with pytest.raises(PortError, match="gone away"):
            await port.watch()
    os.close(slave)
    assert not caplog.records
