"""Links to meters on TCP, with the DLMS wrapper."""

import asyncio
import contextlib
import logging
import socket

from dcu.config.links import WiredSettings
from dcu.dlms.cursor import DecodeError
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.meters.gate import Gate
from dcu.meters.links.link import Link, LinkWatcher, Medium
from dcu.tcp import describe, keep_alive
from dcu.trace.tracer import Tracer
from plc.modem import Datagram, NotSent

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT = 10.0
_FIRST_DELAY, _LONGEST_DELAY = 0.25, 15.0
_SOUND_CONNECTION = 5.0
_LAST_WORDS = 0.05  # so that a refusal which comes just before a hang-up is acted on
_MAX_UNSENT = 128 * 1024


class _TcpLink(Link):
    medium = Medium.TCP
    max_pdu = 1024
    reply_timeout = 10.0

    def __init__(self, settings: WiredSettings, writer: asyncio.StreamWriter, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer
        self._writer = writer
        self._server = settings.server
        self.wired = settings
        self.location = settings.location
        self.line = Gate(1)

    async def send(self, client: int, apdu: bytes) -> bool:
        if self._writer.transport.get_write_buffer_size() > _MAX_UNSENT:
            self.close()
        if self._writer.is_closing():
            raise NotSent("the connection is closed")
        self._tracer.note(self.location, False, Datagram(client, self._server, apdu))
        self._writer.write(Wrapped(client, self._server, apdu).encode())
        return True

    def fell_silent(self) -> None:
        self.close()  # a meter that lost power never says so, and a garbled length leaves the stream out of step

    async def disconnect(self) -> None:
        self.close()

    def close(self) -> None:
        if not self._writer.is_closing():
            # Some meters' modems stay busy after a close without a shutdown.
            with contextlib.suppress(OSError):
                self._writer.get_extra_info("socket").shutdown(socket.SHUT_RDWR)
            self._writer.transport.abort()


async def keep_connected(settings: WiredSettings, watcher: LinkWatcher, tracer: Tracer) -> None:
    """Runs until cancelled."""
    assert not isinstance(settings.port, str)
    loop = asyncio.get_running_loop()
    delay, reported = _FIRST_DELAY, None
    while True:
        began = loop.time()
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                reader, writer = await asyncio.open_connection(*settings.port)
        except OSError as error:
            problem: str | None = describe(error)
            watcher.settled(Medium.TCP, settings.location)
        else:
            problem = await _serve(settings, reader, writer, watcher, tracer)
            if loop.time() - began > _SOUND_CONNECTION:
                delay = _FIRST_DELAY
        if problem and problem != reported:
            log.warning("wired meter at %s: %s; trying again until it answers", settings.port, problem)
        reported = problem
        await watcher.pause(settings.location, delay)
        delay = min(2 * delay, _LONGEST_DELAY)


async def _serve(
    settings: WiredSettings,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    watcher: LinkWatcher,
    tracer: Tracer,
) -> str | None:
    """What ended the connection, or None for an orderly close: many meters close one that is idle."""
    link, unwrapper = _TcpLink(settings, writer, tracer), Unwrapper()
    watcher.link_up(link)
    try:
        keep_alive(writer)
        while received := await reader.read(4096):
            for source, destination, apdu in unwrapper.feed(received):
                if source == settings.server:
                    tracer.note(link.location, True, Datagram(source, destination, apdu))
                    link.on_apdu(destination, apdu)
            await asyncio.sleep(0)  # a meter that floods us must not starve the rest
        link.close()
        await asyncio.sleep(_LAST_WORDS)
    except OSError as error:
        return describe(error)
    except DecodeError as error:
        link.on_apdu(0, b"")  # counted as a garbled message
        return f"it does not speak the DLMS wrapper: {error}"
    finally:
        link.close()
        watcher.link_down(link, device_gone=False)
    return None
