"""The upgrade of the nodes' modem firmware. We load an image into the base node, and it does the rest by itself."""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from plc import usi
from plc.modem import NotSent
from plc.prime import messages as m
from plc.prime.dialogue import Dialogue
from plc.prime.numbers import (
    ALL_NODES,
    MATCH_MODEL,
    MATCH_VENDOR,
    PAGE_SIZES,
    Event,
    Pib,
    Signature,
    UpgradeCode,
    UpgradeState,
)
from plc.prime.records import UpgradingNode
from plc.prime.upgrade_reports import Report, of_error, of_status, refusal

A = TypeVar("A", m.UpgradeVersion, m.UpgradeStatus)

_FRAME_SIZE = 256  # divides the modem's flash pages, and fits its buffer even if every byte needs an escape
_ATTEMPTS = 3
_CHECK_POLLS, _CHECK_INTERVAL = 120, 0.5
_NODE_TIMEOUT = 15.0


class Refused(Exception):
    """The base node has turned down a step."""


class Identity(NamedTuple):
    vendor: bytes
    model: bytes
    version: bytes


@dataclass(frozen=True, slots=True)
class Delivery:
    page_size: int = PAGE_SIZES[-1]
    multicast: bool = True
    restart_delay: int = 60
    """Seconds from a node's having the image to its restart."""
    safety_timer: int = 9 * 3600
    """Seconds after which a restarted node goes back to its former firmware, unless the base node has reached it."""
    signature: int = Signature.NONE
    signature_size: int = 0
    """The signature is the end of the image."""

    def options(self) -> m.UpgradeOptions:
        arq, page_code = not self.multicast, PAGE_SIZES.index(self.page_size) + 1
        return m.UpgradeOptions(arq, page_code, self.multicast, self.restart_delay, self.safety_timer)


class Upgrader:
    """Each request takes its turn with all others. All methods raise NotSent if the modem is away or has rebooted."""

    def __init__(self, dialogue: Dialogue) -> None:
        self._dialogue = dialogue
        self._asking = asyncio.Lock()
        self._listen: Callable[[m.Message], None] | None = None
        self.boots = 0
        """Goes up whenever the base node may have forgotten its upgrade."""
        self.ended = asyncio.Event()
        """The base node has said that it has finished with the image that was loaded last."""
        self.on_report: Callable[[Report], None] = lambda _: None

    def may_have_rebooted(self) -> None:
        self.boots += 1

    def on_message(self, message: m.Message) -> None:
        match message:
            case m.NetworkEvent(Event.REBOOT):
                self.may_have_rebooted()
            case m.UpgradeStatus(UpgradeState.ENDED, _, mac) if mac == ALL_NODES:
                self.ended.set()
            case m.UpgradeStatus():
                self.on_report(of_status(message))
            case m.UpgradeError():
                self.on_report(of_error(message))
        if self._listen:
            self._listen(message)

    async def start(
        self,
        image: bytes,
        identity: Identity,
        targets: Collection[bytes],
        delivery: Delivery,
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> list[bytes]:
        """Gives the targets that the base node took. With no vendor, any model matches. Raises Refused."""
        boots = self.boots

        async def step(what: str, request: m.Message, *repeated: UpgradeCode) -> None:
            if (code := await self._request(request, boots, *repeated)) != UpgradeCode.OK:
                raise Refused(f"the base node refuses {what}: {refusal(code)}")

        await step("the options", delivery.options())
        await step("to clear its list of targets", m.UpgradeClearTargets())
        taken = [
            mac
            for mac in targets
            if await self._request(m.UpgradeTarget(mac), boots, UpgradeCode.BAD_MAC) == UpgradeCode.OK
        ]
        if not taken:  # and what it makes of an empty list is not known
            raise Refused("the base node refuses every target")
        await step("the image's description", m.UpgradeIdentity(*identity))
        await step("the match rule", m.UpgradeMatch(MATCH_VENDOR | MATCH_MODEL if identity.vendor else 0))
        if delivery.signature:
            await step("the kind of signature", m.UpgradeSignature(delivery.signature, delivery.signature_size))
        frames = len(image) // _FRAME_SIZE + 1  # as the vendor's host counts them; the firmware's manual has 0 here
        await step(f"a file of {len(image)} bytes", m.UpgradeFile(frames, len(image), _FRAME_SIZE, usi.crc32(image)))
        for number, offset in enumerate(range(0, len(image), _FRAME_SIZE), 1):
            data = image[offset : offset + _FRAME_SIZE]
            await step(f"part {number} of the file", m.UpgradeData(number, data), UpgradeCode.BAD_DATA)
            on_progress(offset + len(data))
        await self._check_file(boots)
        self.ended.clear()
        await step("to start", m.UpgradeEnable(True), UpgradeCode.RUNNING)
        return taken

    async def is_running(self, delivery: Delivery) -> bool:
        """No request asks that, but a base node takes no options during an upgrade."""
        return await self._request(delivery.options(), self.boots) == UpgradeCode.RUNNING

    async def abort(self, mac: bytes = ALL_NODES) -> bool:
        """Whether there was anything to abort."""
        return await self._request(m.UpgradeAbort(mac), self.boots) == UpgradeCode.OK

    async def stop(self) -> None:
        await self._request(m.UpgradeEnable(False), self.boots)

    async def progress(self) -> list[Report]:
        """As the base node believes, at no cost in air time. Any node may be missing."""
        with contextlib.suppress(m.MessageError):
            records = await self._dialogue.get_list(Pib.UPGRADING_NODES, may_be_empty=True)
            return [of_status(record) for record in UpgradingNode.decode_all(records or b"")]
        return []

    async def identity(self, mac: bytes) -> Identity | None:
        """Asks the node. None if it does not answer."""
        answer = await self._ask_node(m.UpgradeGetVersion(mac), m.UpgradeVersion)
        if answer is None:
            return None
        return Identity(*(text.partition(b"\0")[0].strip() for text in (answer.vendor, answer.model, answer.version)))

    async def state(self, mac: bytes) -> Report | None:
        """Asks the node. None if it does not answer."""
        answer = await self._ask_node(m.UpgradeGetState(mac), m.UpgradeStatus)
        return None if answer is None else of_status(answer)

    async def _check_file(self, boots: int) -> None:
        for _ in range(_CHECK_POLLS):
            if (code := await self._request(m.UpgradeCheck(), boots)) != UpgradeCode.CHECKING:
                break
            await asyncio.sleep(_CHECK_INTERVAL)
        if code != UpgradeCode.OK:
            raise Refused(f"the base node refuses the file: {refusal(code)}")

    async def _request(self, request: m.Message, boots: int, *repeated: UpgradeCode) -> int:
        """The ack's code. On a later try, those in `repeated` count as OK: the first was served, its ack lost."""

        def require_same_boot() -> None:
            # Going on would start an upgrade without the targets and the match rule that it has forgotten.
            if self.boots != boots:
                raise NotSent("the modem has rebooted")

        def is_ours(ack: m.UpgradeAck) -> bool:
            if isinstance(request, m.UpgradeData) and ack.code == UpgradeCode.OK and ack.extra:
                return (ack.acknowledged, ack.extra) == (request.command, request.number)
            return ack.acknowledged == request.command

        for attempt in range(_ATTEMPTS):
            if ack := await self._dialogue.ask(request, m.UpgradeAck, is_ours, before_sending=require_same_boot):
                return UpgradeCode.OK if attempt and ack.code in repeated else ack.code
        raise NotSent("the modem does not answer requests for an upgrade")

    async def _ask_node(self, request: m.UpgradeGetVersion | m.UpgradeGetState, kind: type[A]) -> A | None:
        answer: asyncio.Future[A] = asyncio.get_running_loop().create_future()

        def listen(message: m.Message) -> None:
            if isinstance(message, kind) and message.mac == request.mac and not answer.done():
                answer.set_result(message)

        async with self._asking:
            self._listen, boots = listen, self.boots
            try:
                for _ in range(_ATTEMPTS):
                    if await self._request(request, boots) == UpgradeCode.BAD_MAC:
                        break
                    await asyncio.wait([answer], timeout=_NODE_TIMEOUT)
                    if answer.done():
                        return answer.result()
            finally:
                self._listen = None
        return None
