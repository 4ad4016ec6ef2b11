"""The concentrator's own keys as a key list: importing one, writing one, and saying what is stored."""

from dcu.security import key_list
from dcu.security.credentials import Secret
from dcu.security.key_list import KeyListError
from dcu.security.own_keys import KINDS, ROLES, KeySet, OwnKeys, describe


def read(raw: bytes) -> KeySet:
    """Raises KeyListError."""
    rows, network_keys, _ = key_list.parse(raw, own=True)
    if network_keys or len({row.name.upper() for row in rows}) > 1:
        raise KeyListError("it has the keys of several devices; keep only this concentrator's rows")
    for row in rows:
        if row.role not in ROLES:
            raise KeyListError(f"row {row.number}, role: must be {' or '.join(ROLES)}")
        if Secret.PASSWORD in row.secrets or set(row.settings.values()) - {"hls-gmac", "both"}:
            raise KeyListError(f"row {row.number}: the concentrator takes only HLS-GMAC with the policy both")
    return {(row.role, kind): key for row in rows for kind, key in row.secrets.items()}


def write(own: OwnKeys) -> str:
    lines = [["role", *(kind.label for kind in KINDS)]]
    lines += [[role, *(own.get(role, kind).hex().upper() for kind in KINDS)] for role in ROLES]
    return "".join(",".join(line) + "\n" for line in lines)


async def load(own: OwnKeys, raw: bytes, who: str, *, keep_existing: bool) -> int:
    """How many keys were stored. Raises KeyListError, and then nothing has changed."""
    keys = {slot: key for slot, key in read(raw).items() if not (keep_existing and own.get(*slot))}
    try:
        if keys and not await own.change(keys, who, f"the concentrator's own keys imported: {describe(keys)}"):
            raise KeyListError("the database cannot be written")
    except ValueError as error:
        raise KeyListError(str(error)) from None
    return len(keys)


def status(own: OwnKeys) -> list[dict[str, object]]:
    """In the columns of the meters' lines."""
    return [
        {
            "meter": "(concentrator)",
            "role": str(role),
            "mechanism": "hls-gmac",
            "policy": "both",
            "stored": [str(kind) for kind in Secret if kind in KINDS and own.get(role, kind)],
            "rotation": None,
            "state": f"stopped: {own.lacking(role)}" if own.lacking(role) else "ready",
        }
        for role in ROLES
    ]
