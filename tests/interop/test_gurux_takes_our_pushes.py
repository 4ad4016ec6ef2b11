"""gurux-dlms, as a head-end's receiver."""

import asyncio

from gurux_dlms import GXByteBuffer, GXReplyData
from gurux_dlms.enums import Authentication, Command, InterfaceType, Security
from gurux_dlms.secure.GXDLMSSecureClient import GXDLMSSecureClient

from dcu.dlms.obis import Obis
from tests.scenarios.test_erm_collection import task
from tests.support import mdc as receiving
from tests.support.collection import own_rows, unix
from tests.support.dlms_door import keys_of
from tests.support.mdc import households

mdc = receiving.mdc


def read_by_gurux(frame):
    client = GXDLMSSecureClient(True, 102, 1, Authentication.NONE, None, InterfaceType.WRAPPER)
    client.ciphering.security = Security.AUTHENTICATION_ENCRYPTION
    client.ciphering.blockCipherKey = bytearray(keys_of().encryption)
    client.ciphering.authenticationKey = bytearray(keys_of().authentication)
    reply, notification = GXReplyData(), GXReplyData()
    client.getData(GXByteBuffer(bytearray(frame.encode())), reply, notification)
    [found] = [one for one in (reply, notification) if one.value is not None]
    assert found.command == Command.DATA_NOTIFICATION
    return found.value


async def test_gurux_deciphers_and_decodes_rows_and_alarms(site, mdc):
    [meter] = households(site, 1, days=1, family="idis")
    await site.start(wired="", extra=mdc.section() + task("load", "once"))
    site.lab.set_cover(meter, True)
    await asyncio.sleep(10)

    *pushes, alarm = map(read_by_gurux, mdc.frames)

    rows = []
    for kind, _, name, task_name, obis, period, columns, scalers, some, twins in pushes:
        assert (kind, name.decode(), task_name, Obis(*obis)) == (1, meter.name, b"load", Obis(1, 0, 99, 1, 0))
        assert (period, list(columns[0]), len(scalers), list(twins)) == (
            900,
            [8, bytes(Obis(0, 0, 1, 0, 0)), 2, 0],
            len(columns),
            [],
        )
        rows += [[unix(bytes(time)), *cells] for time, *cells in some]
    assert len(pushes) > 1 and rows == own_rows(meter.instrument.profiles[0])
    assert (alarm[0], alarm[2].decode(), alarm[5], alarm[8]) == (2, meter.name, b"meter_alarm", mdc.alarms[0].data)
