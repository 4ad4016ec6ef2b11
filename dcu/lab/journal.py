"""What was done to the simulated meters, so that a lab that starts again has the same past."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path

from dcu.dlms import apdu
from dcu.dlms.services import Item, Request, Service
from dcu.lab.meter import SimulatedMeter

log = logging.getLogger(__name__)


class Journal:
    """One JSON object a line: time, meter, and one of power, cover, firmware, or a command's APDU in hex."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def power(self, meter: str, time: int, on: bool) -> None:
        self._append({"time": time, "meter": meter, "power": on})

    def cover(self, meter: str, time: int, is_open: bool) -> None:
        self._append({"time": time, "meter": meter, "cover": is_open})

    def firmware(self, meter: str, time: int, version: bytes) -> None:
        self._append({"time": time, "meter": meter, "firmware": version.hex()})

    def command(self, meter: str, time: int, service: Service, item: Item) -> None:
        self._append({"time": time, "meter": meter, "command": apdu.encode(Request(service, 0, (item,))).hex()})

    def replay(self, meters: Mapping[str, SimulatedMeter]) -> None:
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                if line and (entry := json.loads(line))["meter"] in meters:
                    _apply(meters[entry["meter"]], entry)
            except (ValueError, KeyError, TypeError):
                log.warning("%s: line %d is damaged, and is left out", self._path, number)

    def _append(self, entry: dict[str, object]) -> None:
        with self._path.open("a") as file:
            file.write("\n" + json.dumps(entry))  # the line end comes first, in case a crash cut the last line short


def _apply(meter: SimulatedMeter, entry: dict[str, str]) -> None:
    if "power" in entry:
        meter.set_power(int(entry["time"]), bool(entry["power"]))
    elif "cover" in entry:
        meter.set_cover(int(entry["time"]), bool(entry["cover"]))
    elif "firmware" in entry:
        meter.set_firmware(int(entry["time"]), bytes.fromhex(entry["firmware"]))
    elif isinstance(request := apdu.decode(bytes.fromhex(entry["command"])), Request):
        meter.carry_out(int(entry["time"]), request.service, request.items[0])
