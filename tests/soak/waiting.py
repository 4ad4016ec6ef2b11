"""Checks, and a head-end that expects to be cut off."""

import asyncio
import contextlib
import inspect

from dcu.dlms.data import u32
from tests.support.hes import TIMEOUT, Hes

PATIENCE = 420
"""After lost replies the daemon may leave a meter alone for 3 minutes, and a fault may make that begin anew."""
_WORTH_A_WORD = 90


class Broken(Exception):
    """A promise of the product."""


class NotNow(Exception):
    """The daemon is away, or has said no. Whether a change was made is open."""


def check(condition, text):
    if not condition:
        raise Broken(text)


async def until(what, condition, within=PATIENCE, pause=0.2):
    reason, loop = "", asyncio.get_running_loop()
    reminder = loop.call_later(_WORTH_A_WORD, lambda: print(f"          waiting until {what}{reason}", flush=True))
    try:
        async with asyncio.timeout(within):
            while True:
                try:
                    if await outcome if inspect.isawaitable(outcome := condition()) else outcome:
                        return
                except NotNow as error:
                    reason = f": {error}"
                await asyncio.sleep(pause)
    except TimeoutError:
        raise Broken(f"it is not so after {within} s that {what}{reason}") from None
    finally:
        reminder.cancel()


class Session(Hes):
    """Whatever does not succeed raises NotNow."""

    @classmethod
    @contextlib.asynccontextmanager
    async def opened(cls, host, port, timeout=20):
        try:
            session = await cls.connect(host, port)
        except OSError as error:
            raise NotNow(error) from None
        try:
            await session.set(0, TIMEOUT, u32(timeout))
            yield session
        finally:
            session.writer.transport.abort()
            await session.closed

    async def send(self, device_id, payload):
        if self.closed.done():
            raise NotNow("the session is closed")
        future = super().send(device_id, payload)
        await asyncio.wait([future, self.closed], timeout=PATIENCE, return_when=asyncio.FIRST_COMPLETED)
        check(future.done() or self.closed.done(), f"a request has got no reply: {payload.hex()}")
        if not future.done():
            raise NotNow("the session was closed")
        reply = future.result()
        if reply.size < 0 or any(reply.codes):
            raise NotNow(f"device {device_id} answers {min(reply.size, 0) or reply.codes} to {payload[:16].hex()}")
        return reply
