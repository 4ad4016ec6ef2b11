"""The modems in the meters, as far as their upgrade goes. They keep their state whatever befalls the base node."""

import asyncio
import contextlib
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from plc import usi
from plc.emulator import prime_image
from plc.emulator.prime_network import Subnetwork
from plc.prime.numbers import UpgradeException, UpgradeState
from plc.prime.upgrade import Identity

AS_DELIVERED = Identity(b"LAB", b"PL1", b"1.0")


class Offer(NamedTuple):
    """What the base node announces before the pages."""

    size: int
    page_size: int
    crc: int
    signature_size: int

    @property
    def pages(self) -> range:
        return range(-(-self.size // self.page_size))


class NodeModem:
    def __init__(self, identity: Identity, on_restart: Callable[[bool], None], on_kept: Callable[[], None]) -> None:
        """`on_restart` is told whether the firmware works."""
        self._on_restart = on_restart
        self._on_kept = on_kept
        self._offer: Offer | None = None
        self._pages: dict[int, bytes] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._exception = UpgradeException.GENERAL
        self._former_image = b""
        self.identity = self.confirmed = identity
        self.image = b""
        """What it runs; empty for the firmware that it came with."""
        self.state = UpgradeState.IDLE
        self.restarts = 0

    @property
    def status(self) -> tuple[UpgradeState, int]:
        return self.state, self._exception if self.state == UpgradeState.EXCEPTION else len(self._pages)

    @property
    def missing(self) -> set[int]:
        return set(self._offer.pages) - self._pages.keys() if self._offer else set()

    def begin(self, offer: Offer) -> None:
        """It keeps the pages that it has of the same image."""
        if offer != self._offer or self.state == UpgradeState.EXCEPTION:
            self.kill()
            self._offer, self.state = offer, UpgradeState.RECEIVING

    def take(self, number: int, page: bytes) -> None:
        if self._offer and self.state == UpgradeState.RECEIVING:
            self._pages[number] = page
            if len(self._pages) == len(self._offer.pages):
                self._verify(self._offer)

    def execute(self, restart_delay: int, safety_timer: int) -> None:
        if self.state == UpgradeState.COMPLETE:
            self.state = UpgradeState.COUNTDOWN
            self._timer = asyncio.get_running_loop().call_later(restart_delay, self._try_out, safety_timer)

    def confirm(self) -> None:
        if self.state == UpgradeState.ON_TRIAL:
            self.confirmed = self.identity
            self._forget()
            self._on_kept()

    def kill(self) -> None:
        if self.state == UpgradeState.ON_TRIAL:
            self.identity, self.image = self.confirmed, self._former_image
            self._restart(works=True)
        self._forget()

    def _received(self) -> bytes:
        return b"".join(page for _, page in sorted(self._pages.items()))

    def _verify(self, offer: Offer) -> None:
        image = self._received()
        contents = prime_image.read(image)
        if usi.crc32(image) != offer.crc:
            self._fail(UpgradeException.BAD_CRC)
        elif offer.signature_size and not prime_image.is_signed(image, offer.signature_size):
            self._fail(UpgradeException.BAD_SIGNATURE)
        elif contents is None or contents.identity[:2] != self.identity[:2]:
            self._fail(UpgradeException.BAD_IMAGE)
        else:
            self._contents, self.state = contents, UpgradeState.COMPLETE

    def _try_out(self, safety_timer: int) -> None:
        self._former_image, self.image = self.image, self._received()
        self.identity, self.state = self._contents.identity, UpgradeState.ON_TRIAL
        self._timer = asyncio.get_running_loop().call_later(safety_timer, self._fail, UpgradeException.NOT_CONFIRMED)
        self._restart(works=self._contents.works)

    def _fail(self, cause: UpgradeException) -> None:
        self.kill()
        self.state, self._exception = UpgradeState.EXCEPTION, cause

    def _restart(self, *, works: bool) -> None:
        self.restarts += 1
        self._on_restart(works)

    def _forget(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._offer, self._pages, self.state = None, {}, UpgradeState.IDLE


class NodeModems(dict[bytes, NodeModem]):
    """By MAC address."""

    def __init__(self, network: Subnetwork, file: Path | None) -> None:
        self._network = network
        self._file = file
        with contextlib.suppress(OSError, ValueError):
            for mac, texts in json.loads(file.read_text() if file else "{}").items():
                self.fit(bytes.fromhex(mac), Identity(*map(bytes.fromhex, texts)))

    def __missing__(self, mac: bytes) -> NodeModem:
        return self.fit(mac, AS_DELIVERED)

    def fit(self, mac: bytes, identity: Identity) -> NodeModem:
        self[mac] = NodeModem(identity, partial(self._network.node_restarted, mac), self._save)
        return self[mac]

    def _save(self) -> None:
        if self._file:
            kept = {mac.hex(): [text.hex() for text in node.confirmed] for mac, node in self.items()}
            self._file.write_text(json.dumps(kept))
