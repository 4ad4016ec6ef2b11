"""The socket through which `dcu lab` reaches a running substation: one JSON request, one JSON reply."""

import asyncio
import contextlib
import json
import os
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

from dcu.lab.meter import SimulatedMeter
from dcu.lab.substation import Substation

_SOCKET = "lab.sock"
_NOISE_BYTES = 300
_TIMEOUT = 120.0


class LabError(Exception):
    pass


class NotRunning(LabError):
    pass


class NoSuchMeter(LabError):
    pass


@contextlib.contextmanager
def _socket_path(folder: Path) -> Iterator[str]:
    """A socket's path may have 107 bytes, and the folder's may be longer."""
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{_SOCKET}"
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def serving(substation: Substation, folder: Path) -> AsyncIterator[None]:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError, TypeError):
            try:
                reply = {"result": await _carry_out(substation, json.loads(await reader.readline()))}
            except NoSuchMeter as error:
                reply = {"unknown": str(error)}
            writer.write(json.dumps(reply).encode())

    with _socket_path(folder) as path:
        server = await asyncio.start_unix_server(serve, path)
        try:
            yield
        finally:
            server.close()
            (folder / _SOCKET).unlink(missing_ok=True)


async def call(folder: Path, *request: object) -> Any:
    try:
        with _socket_path(folder) as path:
            reader, writer = await asyncio.open_unix_connection(path)
    except OSError:
        raise NotRunning(f"no demo is running in {folder}; start one with: dcu demo --state {folder}") from None
    try:
        with contextlib.closing(writer):
            writer.write(json.dumps(request).encode() + b"\n")
            reply = json.loads(await asyncio.wait_for(reader.read(), _TIMEOUT))
    except (OSError, ValueError):
        raise LabError("the lab could not do that") from None
    if "unknown" in reply:
        raise NoSuchMeter(f"the lab has no meter {reply['unknown']!r}; list them with: dcu lab --state {folder} status")
    return reply["result"]


async def _carry_out(substation: Substation, request: object) -> object:
    modem = substation.modem
    match request:
        case ["status"]:
            return [_status(substation, meter) for meter in substation.meters.values()]
        case ["power", bool(on), str(name)]:
            if name.strip().upper() not in substation.meters:
                raise NoSuchMeter(name)
            await substation.set_power(substation.meters[name.strip().upper()], on)
        case ["loss", float(share)]:
            substation.line.loss = share
        case ["modem", "reboot"]:
            modem.reboot()
        case ["modem", "unplug"]:
            modem.cable.unplug()
        case ["modem", "plug"]:
            modem.cable.plug()
        case ["modem", "noise"]:
            modem.make_noise(_NOISE_BYTES)
        case _:
            raise ValueError(request)
    return None


def _status(substation: Substation, meter: SimulatedMeter) -> dict[str, object]:
    instrument, member = meter.instrument, substation.modem.network.members.get(meter.mac)
    return {
        "name": meter.name,
        "powered": meter.powered,
        "level": member.level if member else None,
        "relay": None if meter is substation.balancing else instrument.relay.state.name.lower(),
        "watts": instrument.watts,
        "tariff": instrument.tariff,
    }
