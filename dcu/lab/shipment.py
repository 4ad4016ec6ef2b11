"""What comes with the simulated meters: their maker's key list, and the frame counters that they keep in flash."""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from dcu.dlms.ciphering import Under
from dcu.dlms.gatekeeper import SecuritySetup
from dcu.files import write_whole
from dcu.lab.meter import SimulatedMeter

log = logging.getLogger(__name__)

_HEAD = "meter,role,mechanism,policy,encryption key,authentication key,broadcast key,master key,mac,psk"


def key_list(meters: Iterable[SimulatedMeter], macs: Mapping[SimulatedMeter, bytes]) -> str | None:
    """CSV, of the associations that demand keys and of the nodes in `macs`, if there are any."""
    lines = [f"{meter.name},,,,,,,,{mac.hex(':')},{meter.key.hex()}" for meter, mac in macs.items() if meter.key]
    for meter in meters:
        for security in meter.model.securities.values():
            if required := security.setup.required:
                keys = security.setup.keys
                secrets = keys.encryption, keys.authentication, keys.broadcast, security.master_key
                cells = meter.name, security.role, "hls-gmac", str(required.name).lower()
                lines.append(",".join([*cells, *(secret.hex().upper() for secret in secrets), "", ""]))
    return "\n".join([_HEAD, *lines, ""]) if lines else None


def _setups(meters: Iterable[SimulatedMeter]) -> Iterator[tuple[str, SecuritySetup]]:
    for meter in meters:
        for security in meter.model.securities.values():
            yield f"{meter.name} {security.role}", security.setup


def save_counters(path: Path, meters: Iterable[SimulatedMeter], reserve: int = 0) -> None:
    """A `reserve` is for a lab that may be killed before it saves again."""
    counters = {name: [setup.sent, *setup.received.values()] for name, setup in _setups(meters) if setup.sent}
    write_whole(path, json.dumps({"reserve": reserve, "counters": counters}).encode())


def restore_counters(path: Path, meters: Iterable[SimulatedMeter]) -> None:
    try:
        saved = json.loads(path.read_bytes())
        for name, setup in _setups(meters):
            sent, setup.received[Under.GLOBAL], setup.received[Under.BROADCAST] = saved["counters"].get(name, [0] * 3)
            setup.sent = sent + saved["reserve"]
    except FileNotFoundError:
        pass
    except (ValueError, TypeError, KeyError, AttributeError):
        log.warning("%s is damaged, so the meters count their frames afresh", path)
