"""One HDLC operation on a bus: frames out, and the frames that answer."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable

from dcu.dlms.hdlc.frames import Frame, Splitter
from dcu.dlms.hdlc.primary import Failure, Primary, Step
from dcu.meters.links.bus import Bus

_ANSWER_TIME = 1.5
_TURNAROUND = 0.02  # a meter's transmitter needs a moment to let go of the wire
_BUSY_PAUSE = 0.2
_LONGEST_OPERATION = 600.0
_FRAME_OVERHEAD = 20
_INBOX = 64


async def operate(bus: Bus, primary: Primary, first: Frame, on_step: Callable[[Step], None]) -> Failure | None:
    """Follows it to its end. The caller has the bus's turn."""
    splitter, inbox = Splitter(), deque[Frame](maxlen=_INBOX)

    def time_for(size: int) -> float:
        return bus.time_for(size + _FRAME_OVERHEAD)

    async def next_frame(deadline: float) -> Frame | None:
        while not inbox and (received := await bus.receive(deadline)):
            inbox.extend(splitter.feed(received))
        if not inbox:
            inbox.extend(splitter.timed_out())
        return inbox.popleft() if inbox else None

    bus.discard()  # whatever came out of turn answers nothing that is asked now
    step, deadline = Step(first), 0.0
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LONGEST_OPERATION):
            while not step.done:
                if step.send:
                    await asyncio.sleep(_BUSY_PAUSE if step.pause else _TURNAROUND)
                    bus.write(step.send.encode())
                    wire = time_for(len(step.send.information)) + time_for(primary.parameters.max_receive)
                    deadline = asyncio.get_running_loop().time() + _ANSWER_TIME + bus.latency + wire
                frame = await next_frame(deadline)
                on_step(step := primary.receive(frame) if frame else primary.timed_out())
                if frame and not frame.final:  # another follows at once
                    deadline += time_for(len(frame.information))
    return step.failure if step.done else Failure.BUSY
