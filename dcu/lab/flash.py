"""A simulated meter's firmware, and image transfer, class 18."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject
from dcu.dlms.data import Data, Type, TypeMismatch, array, boolean, enum, octets, structure, u32
from dcu.dlms.image_transfer import USUAL_NAME, ImageAttribute, ImageMethod, ImageState
from dcu.dlms.services import Code, Item, Service
from dcu.lab import images
from dcu.lab.happenings import Happening

CAPACITY = 2 * 1024 * 1024
RESTART_TIME = 6


class FlashTraits(NamedTuple):
    version: bytes
    """As delivered."""
    block_size: int
    verifying: int = 0
    """Seconds. A meter that needs any answers temporary-failure, and must be asked for the outcome."""
    forgets_activation: bool = False
    has_bitmap: bool = True


def minds_time(service: Service, item: Item) -> bool:
    return item.index != ImageMethod.BLOCK if service is Service.ACTION else item.index == ImageAttribute.STATE


class Flash:
    """Blocks outlast a power cut, though the enabling does not, and initiating wipes them."""

    def __init__(self, traits: FlashTraits, now: Callable[[], int], record: Callable[[Happening], None]) -> None:
        self.traits = traits
        self.version = traits.version
        self.running: bytes | None = None
        """The image that it was last given."""
        self.is_locked = False
        self.blocks: dict[int, bytes] = {}
        self.on_activation: Callable[[int, bytes], None] = lambda _time, _version: None
        self._now = now
        self._record = record
        self._enabled = False
        self._state = ImageState.IDLE
        self._identifier, self._size = b"", 0
        self._verified_at = 0
        self._back_at = -math.inf

    def is_restarting(self, time: float) -> bool:
        return time < self._back_at

    def lose_power(self) -> None:
        self._enabled = False

    def run(self, version: bytes) -> None:
        self.version = version
        self._record(Happening.FIRMWARE_ACTIVATED)

    def cosem(self) -> CosemObject:
        attributes: dict[int, Attribute] = {
            ImageAttribute.BLOCK_SIZE: Attribute(lambda: u32(self.traits.block_size)),
            ImageAttribute.BITMAP: Attribute(self._bitmap),
            ImageAttribute.FIRST_MISSING: Attribute(lambda: u32(self._first_missing)),
            ImageAttribute.ENABLED: Attribute(lambda: boolean(self._enabled), self._enable),
            ImageAttribute.STATE: Attribute(lambda: enum(self._current_state())),
            ImageAttribute.TO_ACTIVATE: Attribute(self._to_activate),
        }
        methods = self._initiate, self._take_block, self._verify, self._activate
        return CosemObject(ClassId.IMAGE_TRANSFER, USUAL_NAME, attributes, dict(zip(ImageMethod, methods, strict=True)))

    @property
    def _count(self) -> int:
        return -(-self._size // self.traits.block_size)

    @property
    def _first_missing(self) -> int:
        return next(number for number in range(self._count + 1) if number not in self.blocks)

    @property
    def _image(self) -> bytes:
        return b"".join(block for _, block in sorted(self.blocks.items()))

    def _bitmap(self) -> Data:
        if not self.traits.has_bitmap:
            raise AccessError(Code.OBJECT_UNAVAILABLE)
        return Data(Type.BITS, "".join("01"[number in self.blocks] for number in range(self._count)))

    def _to_activate(self) -> Data:
        entry = structure(u32(self._size), octets(self._identifier), octets(self._image[-8:]))
        return array([entry] if self._state is ImageState.VERIFIED else [])

    def _enable(self, value: Data) -> None:
        if self.is_locked:
            raise AccessError(Code.READ_WRITE_DENIED)
        self._enabled = value.as_bool()

    def _current_state(self) -> ImageState:
        if self._state is ImageState.VERIFYING and self._now() >= self._verified_at:
            is_sound = len(self._image) == self._size and images.version_in(self._image)
            self._state = ImageState.VERIFIED if is_sound else ImageState.VERIFICATION_FAILED
            self._record(Happening.FIRMWARE_READY if is_sound else Happening.FIRMWARE_REFUSED)
        return self._state

    def _require(self, *states: ImageState) -> None:
        if not self._enabled or self._state not in states:
            raise AccessError(Code.READ_WRITE_DENIED)

    def _initiate(self, argument: Data) -> None:
        self._require(*ImageState)
        identifier, size = argument.as_fields(2)
        if size.as_int(1) > CAPACITY:
            raise AccessError(Code.OTHER_REASON)
        self._identifier, self._size = identifier.as_bytes(), size.as_int()
        self._state, self.blocks = ImageState.INITIATED, {}

    def _take_block(self, argument: Data) -> None:
        self._require(ImageState.INITIATED)
        number, content = argument.as_fields(2)
        start = number.as_int(0, self._count - 1) * self.traits.block_size
        if len(content.as_bytes()) != min(self.traits.block_size, self._size - start):
            raise TypeMismatch("the block has the wrong size")
        self.blocks[number.as_int()] = content.as_bytes()

    def _verify(self, _: Data) -> None:
        self._require(ImageState.INITIATED, ImageState.VERIFIED)
        self._state, self._verified_at = ImageState.VERIFYING, self._now() + self.traits.verifying
        if (state := self._current_state()) is not ImageState.VERIFIED:
            raise AccessError(Code.TEMPORARY_FAILURE if state is ImageState.VERIFYING else Code.OTHER_REASON)

    def _activate(self, _: Data) -> None:
        self._current_state()
        self._require(ImageState.VERIFIED)
        self.running, self.blocks, self._size = self._image, {}, 0
        self.run(images.version_in(self.running) or b"")
        self._state = ImageState.IDLE if self.traits.forgets_activation else ImageState.ACTIVATED
        self._back_at = self._now() + RESTART_TIME
        self.on_activation(self._now(), self.version)
