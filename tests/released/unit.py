"""A small unit that has used most of what is stored, and what its users can see of that."""

import hashlib
import json
import shutil
from pathlib import Path

from dcu.dlms.data import u64
from dcu.store.database import FILE_NAME
from tests.support import dlms_door
from tests.support.collection import unlimited
from tests.support.hes import plain
from tests.support.web import WEB

FORMATS = Path(__file__).parent / "formats"
FILES = FILE_NAME, "device.key"
EVENTS = "40001/0-100:0.0.3*255/2"
PROFILES = "40160/0-100:160.0.1*255/2"
SETTINGS = {
    "/tasks": ["priorities", "deleted"],
    "/firmware": ["paused"],
    "/firmware/schedule": ["rules", "threshold"],
    "/network/lists": ["entries"],
    "/settings/access": ["rules"],
}


def build(site):
    """An Energa, an IDIS and a SPODES meter, and the balancing meter."""
    return site.build(3, days=1, family="mixed")


def configuration(mdc):
    return {"collection": "", "extra": WEB + dlms_door.section() + mdc.section()}


async def seen(site, client):
    """As JSON would give it back."""
    hes = await unlimited(site)
    ids = {name: entry.device_id for name, entry in (await hes.meters()).items()}
    rows = {}
    for name, device_id in ids.items():
        for obis, _, _, _, count in await hes.read(device_id, PROFILES):
            target = "7/" + ".".join(map(str, obis))
            parts = [(await hes.get(device_id, f"{target}/{index}")).response.results[0].data for index in (2, 3, 4)]
            rows[f"{name} {target}"] = count, hashlib.sha256(b"".join(parts)).hexdigest()[:16]
    facts = {
        "ids": ids,
        "rows": rows,
        "events": [repr(event) for event in plain((await hes.get(0, EVENTS, select=u64(0))).value)],
        "tasks": [
            [task[key] for key in ("name", "what", "priority")] for task in (await client.api("/tasks"))["tasks"]
        ],
    }
    for path, keys in SETTINGS.items():
        answer = await client.api(path)
        facts |= {f"{path} {key}": answer[key] for key in keys}
    return json.loads(json.dumps(facts))


def copy(source, target):
    target.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        shutil.copyfile(source / name, target / name)
