"""An order to upgrade the meters' PRIME modems, and how far each of them has come."""

from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum, auto
from typing import Any

from dcu.dlms.data import printable
from plc.prime.numbers import LARGEST_IMAGE, LONGEST_IDENTITY, PAGE_SIZES, Signature, UpgradeState
from plc.prime.upgrade import Delivery, Identity
from plc.prime.upgrade_reports import Report

RESTART_DELAYS = range(6 * 3600 + 1)
SAFETY_TIMERS = range(600, 48 * 3600 + 1)
SIGNATURE_SIZES = range(1, 513)

_MOST_FAILURES = 3
_MOST_ROUNDS = 10
"""For one node, with those that a reboot or a restart cut short."""
_STAGES: dict[int | None, str] = {
    UpgradeState.RECEIVING: "receiving",
    UpgradeState.COMPLETE: "received",
    UpgradeState.COUNTDOWN: "restarting",
    UpgradeState.ON_TRIAL: "restarted",
}


class NotAccepted(Exception):
    """An order is turned down, and nothing has changed."""


class Outcome(StrEnum):
    UPGRADED = auto()
    CURRENT = auto()
    """It had the version already."""
    SKIPPED = auto()
    """It is of another model, in an order for all meters."""
    ABORTED = auto()
    FAILED = auto()


Verdict = tuple[Outcome, str]


@dataclass(frozen=True, slots=True)
class Order:
    source: str
    """Where the image came from, without secrets."""
    version: str
    """What a node reports once it runs the image."""
    vendor: str = ""
    model: str = ""
    """Both empty for an image that is sent to any model."""
    delivery: Delivery = field(default_factory=Delivery)

    @property
    def identity(self) -> Identity:
        return Identity(self.vendor.encode(), self.model.encode(), self.version.encode())

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Order":
        return replace(cls(**plain), delivery=Delivery(**plain["delivery"]))

    def check(self, image: bytes) -> None:
        """Raises NotAccepted."""
        for name, text in (("version", self.version), ("vendor", self.vendor), ("model", self.model)):
            if len(text) > LONGEST_IDENTITY or not (text.isascii() and text.isprintable()) or text != text.strip():
                raise NotAccepted(f"the {name} must be up to {LONGEST_IDENTITY} ASCII characters, not {text[:80]!a}")
        delivery = self.delivery
        signature_sizes = SIGNATURE_SIZES if delivery.signature else [0]
        for is_right, problem in (
            (self.version, "the image's version is needed, to tell which modems have it"),
            (bool(self.vendor) == bool(self.model), "name both the vendor and the model, or neither"),
            (image, "the image is empty"),
            (len(image) <= LARGEST_IMAGE, f"the image is larger than the {LARGEST_IMAGE} bytes that a base node holds"),
            (delivery.page_size in PAGE_SIZES, f"the page size must be one of {PAGE_SIZES}"),
            (delivery.restart_delay in RESTART_DELAYS, "the restart delay is out of range"),
            (delivery.safety_timer in SAFETY_TIMERS, "the safety timer is out of range"),
            (delivery.signature in list(Signature), "that kind of signature is not known"),
            (delivery.signature_size in signature_sizes, "the signature's size does not go with its kind"),
            (delivery.signature_size < len(image), "the image is no longer than its signature"),
        ):
            if not is_right:
                raise NotAccepted(problem)


@dataclass(slots=True)
class Target:
    outcome: str | None = None
    version: str | None = None
    """As it was read last."""
    note: str = ""
    """The latest trouble, and in the end the reason for the outcome."""
    rounds: int = 0
    failures: int = 0
    in_round: bool = False
    """The base node may be working on it."""
    activated: bool = False
    """It was told to restart in its latest round."""
    excused: bool = True
    """That round was cut short, or has been held against it already."""
    hopeless: bool = False
    aborting: bool = False
    state: int | None = None
    pages: int = 0

    def enter_round(self) -> None:
        self.rounds += 1
        self.in_round = self.excused = True
        self.activated, self.state, self.note = False, None, ""

    def hear(self, report: Report) -> bool:
        """Whether that is progress."""
        before = self.state, self.pages
        if report.state in _STAGES:
            self.state, self.pages = report.state, self.pages if report.pages is None else report.pages
            self.activated |= report.state in (UpgradeState.COUNTDOWN, UpgradeState.ON_TRIAL)
        if report.trouble and not self.hopeless:
            self.note, self.hopeless = report.trouble
            self.state = None
        return before != (self.state, self.pages)

    def fail_once(self, note: str) -> Verdict | None:
        self.failures += 1
        self.note = note
        return (Outcome.FAILED, f"{note}; tried {self.failures} times") if self.failures >= _MOST_FAILURES else None


@dataclass(slots=True)
class Job:
    order: Order
    size: int
    sha256: str
    for_all: bool
    began: int
    targets: dict[bytes, Target]
    ended: int | None = None
    waited: float = 0.0
    """Seconds spent without a modem, or without any node to work on."""

    def plain(self) -> dict[str, Any]:
        return asdict(self) | {"targets": {mac.hex(): asdict(target) for mac, target in self.targets.items()}}

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Job":
        targets = {bytes.fromhex(mac): Target(**target) for mac, target in plain["targets"].items()}
        return replace(cls(**plain), order=Order.of(plain["order"]), targets=targets)

    @property
    def pending(self) -> dict[bytes, Target]:
        return {mac: target for mac, target in self.targets.items() if target.outcome is None}

    @property
    def in_round(self) -> dict[bytes, Target]:
        return {mac: target for mac, target in self.targets.items() if target.in_round}

    def stage(self, target: Target, is_present: bool) -> str:
        if target.outcome or target.aborting:
            return target.outcome or "aborting"
        if stage := _STAGES.get(target.state):
            return stage
        return "away" if not is_present else "checking" if target.activated and not target.in_round else "waiting"

    def percent(self, target: Target) -> int:
        if target.outcome in (Outcome.UPGRADED, Outcome.CURRENT):
            return 100
        return min(100, 100 * target.pages * self.order.delivery.page_size // self.size)

    def judge(self, target: Target, has: Identity, state: int | None) -> Verdict | None:
        """From the node's own answers. None if it needs another round."""
        wanted, former, target.version = self.order.identity, target.version, printable(has.version)
        if wanted.vendor and has[:2] != wanted[:2] and not target.rounds:
            words = f"its modem is model {printable(has.model)} of {printable(has.vendor)}"
            return Outcome.SKIPPED if self.for_all else Outcome.FAILED, words
        # On trial it reports the new version, but would go back when its safety timer ran out.
        if has.version == wanted.version and state != UpgradeState.ON_TRIAL:
            return Outcome.UPGRADED if target.rounds else Outcome.CURRENT, ""
        if target.aborting:
            return Outcome.ABORTED, "it is yet to go back to its former firmware" * (state == UpgradeState.ON_TRIAL)
        if target.hopeless:
            return Outcome.FAILED, target.note
        if not target.excused:
            target.excused = True
            if has.version != wanted.version and state != UpgradeState.COUNTDOWN:
                # Each further try would take the meter off the network again.
                if former not in (target.version, printable(wanted.version)):
                    return Outcome.FAILED, f"the image turned out to be version {target.version}"
                if target.activated:
                    return Outcome.FAILED, target.note or "the node restarted, and has its former version"
            if verdict := target.fail_once(target.note or "the base node finished without upgrading it"):
                return verdict
        if target.rounds >= _MOST_ROUNDS:
            return Outcome.FAILED, f"its upgrade was begun {target.rounds} times, and kept being cut short"
        return None
