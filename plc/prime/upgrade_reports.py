"""What the base node says of an upgrade, in plain words."""

from typing import NamedTuple

from plc.prime.messages import UpgradeError, UpgradeStatus
from plc.prime.numbers import UpgradeCode, UpgradeException, UpgradeFault, UpgradeState
from plc.prime.records import UpgradingNode


class Trouble(NamedTuple):
    words: str
    is_final: bool = False
    """The same image would fare no better another time."""


class Report(NamedTuple):
    """Of one node."""

    mac: bytes
    state: int | None = None
    pages: int | None = None
    trouble: Trouble | None = None


_REFUSALS: dict[int, str] = {
    UpgradeCode.ERROR: "it gives no reason",
    UpgradeCode.BAD_MAC: "it does not accept the node's address",
    UpgradeCode.BAD_MODEL: "it does not accept the vendor, model or version",
    UpgradeCode.BAD_CRC: "a checksum is wrong",
    UpgradeCode.BAD_DATA: "the data is out of order or of the wrong size",
    UpgradeCode.BAD_FILE_CRC: "it has arrived damaged, so check the modem's cable",
    UpgradeCode.CHECKING: "its check of the file does not end",
    UpgradeCode.RUNNING: "another upgrade is running",
}
_EXCEPTIONS: dict[int, Trouble] = {
    UpgradeException.PROTOCOL: Trouble("the node reports a protocol error"),
    UpgradeException.BAD_CRC: Trouble("the image reached the node damaged"),
    UpgradeException.BAD_IMAGE: Trouble("the node does not accept the file as an image for its model", True),
    UpgradeException.BAD_SIGNATURE: Trouble("the node does not accept the image's signature", True),
    UpgradeException.NOT_CONFIRMED: Trouble("the node went back to its former firmware when its safety timer ran out"),
}
_FAULTS: dict[int, Trouble] = {
    **dict.fromkeys(range(1, 6), Trouble("the node was in the wrong state for a step of the upgrade")),
    UpgradeFault.OTHER_VERSION: Trouble("the node restarted with another version than the one that was named", True),
    UpgradeFault.REVERTED_AT_START: Trouble("the node could not start the image, and went back"),
    UpgradeFault.REVERTED: Trouble("the node went back to its former firmware"),
    UpgradeFault.NO_MORE_RETRIES: Trouble("the node stopped answering the base node"),
    UpgradeFault.UNICAST_TIMEOUT: Trouble("the transfer to the node timed out"),
    UpgradeFault.NO_CONFIRMATION: Trouble("the node did not take the confirmation"),
    UpgradeFault.REVERTED_FOR_CRC: Trouble("the node found the image damaged, and went back"),
    UpgradeFault.NO_RESTART: Trouble("the node did not come back from its restart"),
    UpgradeFault.BAD_BITMAP: Trouble("the node sent a wrong bitmap of its missing pages"),
    UpgradeFault.BAD_LIST: Trouble("the node sent a wrong list of its missing pages"),
    UpgradeFault.OTHER_VENDOR: Trouble("the base node finds that the node is of another vendor", True),
    UpgradeFault.OTHER_MODEL: Trouble("the base node finds that the node is of another model", True),
}


def refusal(code: int) -> str:
    return _REFUSALS.get(code, f"it gives the unknown code {code}")


def of_status(status: UpgradeStatus | UpgradingNode) -> Report:
    if status.state != UpgradeState.EXCEPTION:
        return Report(status.mac, status.state, status.pages)
    # Only an indication is known to carry the cause in place of the pages.
    trouble = _EXCEPTIONS.get(status.pages, Trouble("the node reports an error"))
    return Report(status.mac, status.state, trouble=trouble if isinstance(status, UpgradeStatus) else None)


def of_error(error: UpgradeError) -> Report:
    return Report(error.mac, trouble=_FAULTS.get(error.code))
