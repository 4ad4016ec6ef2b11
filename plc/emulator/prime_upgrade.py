"""The base node's side of the host's requests for an upgrade.

The vendor does not say how much the firmware forgives, so this forgives nothing: no other order, and no step twice.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import TypeVar

from plc import usi
from plc.emulator.line import PowerLine
from plc.emulator.prime_campaign import Campaign, Order, round_trip
from plc.emulator.prime_network import Subnetwork
from plc.emulator.prime_node import NodeModems
from plc.prime import messages as m
from plc.prime.numbers import ALL_NODES, LARGEST_IMAGE, LONGEST_IDENTITY, PAGE_SIZES, Signature
from plc.prime.numbers import UpgradeCode as Code

M = TypeVar("M", bound=m.Message)

_LARGEST_FRAME = 1000
_VERSION_SIZE = 16
_CHECKED_PER_SECOND = 128 * 1024
_FOLLOWS: dict[type[m.Message], tuple[type[m.Message], ...]] = {
    m.UpgradeOptions: (),
    m.UpgradeClearTargets: (m.UpgradeOptions, m.UpgradeClearTargets),
    m.UpgradeTarget: (m.UpgradeClearTargets, m.UpgradeTarget),
    m.UpgradeIdentity: (m.UpgradeTarget, m.UpgradeIdentity),
    m.UpgradeMatch: (m.UpgradeIdentity, m.UpgradeMatch),
    m.UpgradeSignature: (m.UpgradeMatch, m.UpgradeSignature),
    m.UpgradeFile: (m.UpgradeMatch, m.UpgradeSignature, m.UpgradeFile),
    m.UpgradeData: (m.UpgradeFile, m.UpgradeData),
    m.UpgradeCheck: (m.UpgradeData, m.UpgradeCheck),
    m.UpgradeEnable: (m.UpgradeCheck,),
}
"""What each step of loading may come after. The options begin anew."""


class UpgradeDesk:
    """It lasts until the modem reboots."""

    def __init__(
        self,
        line: PowerLine,
        network: Subnetwork,
        nodes: NodeModems,
        emit: Callable[[m.Message], None],
        spawn: Callable[[Coroutine[None, None, None]], asyncio.Task[None]],
    ) -> None:
        self._line = line
        self._network = network
        self._nodes = nodes
        self._emit = emit
        self._spawn = spawn
        self._steps: list[m.Message] = []
        self._file = bytearray()
        self._checked_at: float | None = None
        self._asking = False
        self.campaign: Campaign | None = None
        """The latest."""

    @property
    def is_running(self) -> bool:
        return self.campaign is not None and not self._running.done()

    def records(self) -> list[bytes]:
        return [record.encode() for record in self.campaign.records()] if self.campaign else []

    def serve(self, request: m.Message) -> None:
        match request:
            case m.UpgradeGetVersion() | m.UpgradeGetState():
                code = self._ask(request)
            case m.UpgradeAbort(mac):
                code = self._abort(mac)
            case m.UpgradeEnable(0):
                if self.campaign:
                    self._running.cancel()
                self.campaign, code = None, Code.OK
            case _ if type(request) in _FOLLOWS:
                code = self._load(request)
            case _:
                return
        self._emit(m.UpgradeAck(request.command, code, request.number if isinstance(request, m.UpgradeData) else 0))

    def _load(self, request: m.Message) -> Code:
        if self.is_running:
            return Code.RUNNING
        if isinstance(request, m.UpgradeOptions):
            self._steps.clear()
        elif not self._steps or type(self._steps[-1]) not in _FOLLOWS[type(request)]:
            return Code.ERROR
        if (code := self._take(request)) == Code.OK:
            self._steps.append(request)
        return code

    def _take(self, request: m.Message) -> Code:
        match request:
            case m.UpgradeOptions(page_size=page_code) if page_code > len(PAGE_SIZES):
                return Code.ERROR
            case m.UpgradeTarget(mac) if mac not in self._network.members or request in self._steps:
                return Code.BAD_MAC
            case m.UpgradeIdentity(vendor, model, version) if (
                max(map(len, (vendor, model, version))) > LONGEST_IDENTITY
            ):
                return Code.BAD_MODEL
            case m.UpgradeSignature(algorithm) if algorithm > max(Signature):
                return Code.ERROR
            case m.UpgradeFile(_, size, frame_size):
                if not (0 < size <= LARGEST_IMAGE and 0 < frame_size <= _LARGEST_FRAME):
                    return Code.ERROR
                self._announced, self._file, self._checked_at = request, bytearray(), None
            case m.UpgradeData(number, data):
                size, frame_size, stored = self._announced.size, self._announced.frame_size, len(self._file)
                if (number - 1) * frame_size != stored or not 0 < len(data) == min(frame_size, size - stored):
                    return Code.BAD_DATA
                self._file += data
            case m.UpgradeCheck():
                return self._check()
            case m.UpgradeEnable():
                self._start()
        return Code.OK

    def _check(self) -> Code:
        now = asyncio.get_running_loop().time()
        if self._checked_at is None:
            self._checked_at = now + len(self._file) / _CHECKED_PER_SECOND
        if now < self._checked_at:
            return Code.CHECKING
        is_whole = (len(self._file), usi.crc32(bytes(self._file))) == (self._announced.size, self._announced.crc)
        return Code.OK if is_whole else Code.BAD_FILE_CRC

    def _given(self, kind: type[M]) -> list[M]:
        return [step for step in self._steps if isinstance(step, kind)]

    def _start(self) -> None:
        order = Order(
            bytes(self._file),
            [target.mac for target in self._given(m.UpgradeTarget)],
            self._given(m.UpgradeOptions)[-1],
            self._given(m.UpgradeIdentity)[-1],
            self._given(m.UpgradeMatch)[-1].rule,
            next((step.length for step in reversed(self._given(m.UpgradeSignature)) if step.algorithm), 0),
        )
        self.campaign = Campaign(self._line, self._network, self._nodes, self._emit, order)
        self._running: asyncio.Task[None] = self._spawn(self.campaign.run())

    def _abort(self, mac: bytes) -> Code:
        if not (self.campaign and self.is_running):
            return Code.ERROR
        if mac != ALL_NODES and mac not in self.campaign.active:
            return Code.BAD_MAC
        for each in list(self.campaign.active) if mac == ALL_NODES else [mac]:
            self._spawn(self.campaign.abort(each))
        return Code.OK

    def _ask(self, request: m.UpgradeGetVersion | m.UpgradeGetState) -> Code:
        if request.mac not in self._network.members:
            return Code.BAD_MAC
        if self._asking:
            return Code.ERROR
        self._asking = True
        self._spawn(self._answer(request))
        return Code.OK

    async def _answer(self, request: m.UpgradeGetVersion | m.UpgradeGetState) -> None:
        if await round_trip(self._line, self._network, request.mac):
            node = self._nodes[request.mac]
            vendor, model, version = node.identity
            if isinstance(request, m.UpgradeGetVersion):
                self._emit(m.UpgradeVersion(request.mac, vendor, model, version.ljust(_VERSION_SIZE, b"\0")))
            else:
                self._emit(m.UpgradeStatus(*node.status, request.mac))
        self._asking = False
