"""Audits what was changed in the configuration and the family files between two starts."""

import json
from collections.abc import Mapping

from dcu.events.log import EventLog
from dcu.security.vault import Vault
from dcu.store.secrets import Place

_PLACE = Place(b"", "configuration")
_SECRET_WORDS = ("password", "keys.")
_MOST_EVENTS = 64


def audit_files(written: Mapping[str, str], vault: Vault, events: EventLog) -> None:
    """`written` has each setting by its dotted name. The last start's are in the vault, since passwords are there."""
    before: Mapping[str, str] = json.loads(stored) if (stored := vault.get(_PLACE)) else written
    changes = [
        f"{name} changed"
        if any(word in name for word in _SECRET_WORDS)
        else f"{name} {before.get(name, 'unset')} -> {written.get(name, 'unset')}"
        for name in sorted({*before, *written})
        if before.get(name) != written.get(name)
    ]
    for change in changes[:_MOST_EVENTS]:
        events.audit("configuration file", change)
    if len(changes) > _MOST_EVENTS:
        events.audit("configuration file", f"{len(changes) - _MOST_EVENTS} more settings changed")
    vault.put(_PLACE, json.dumps(written, sort_keys=True).encode())
