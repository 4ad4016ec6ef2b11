"""What an operator does with key lists: importing them, having meters change to them, and seeing how that went."""

from dcu.dlms.data import printable
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.meters.rotation import CannotRotate, Rotator
from dcu.security.credentials import ROTATABLE, SECURED_ROLES, Secret
from dcu.security.key_list import KeyList, KeyListError
from dcu.security.keyring import NETWORK_KEY, Change, Keyring
from dcu.store.secrets import Place

_NOT_STORED = "the database cannot be written, so nothing has changed"


class KeyDesk:
    """Each order is carried out whole, or raises KeyListError and changes nothing."""

    def __init__(self, registry: Registry, keyring: Keyring, rotator: Rotator) -> None:
        self._registry = registry
        self._keyring = keyring
        self._rotator = rotator

    async def load(self, keys: KeyList, who: str, *, keep_existing: bool = False) -> dict[str, int]:
        """How many meters got something, and how many of them are not on the list."""
        changes, listed, vault = [], self._listed(), self._keyring.vault
        nodes = {
            mac: key
            for mac, key in keys.network_keys.items()
            if not (keep_existing and vault.get(Place(mac, NETWORK_KEY)))
        }
        for row in keys.rows:
            meter, entry = listed.get(row.name.upper()), self._keyring.find(row.name, row.role)
            if meter and row.role not in meter.family.clients:
                raise KeyListError(f"row {row.number}: the family {meter.family.name} has no {row.role} client")
            secrets, settings = row.secrets, row.settings
            if keep_existing and entry:
                secrets = {kind: secret for kind, secret in secrets.items() if not entry.get(kind)}
                settings = {name: value for name, value in settings.items() if name not in entry.record.settings}
            if secrets or settings:
                changes.append(Change(row.name, row.role, secrets, settings))
        names = sorted({change.name.upper() for change in changes})
        kinds = {kind.label for change in changes for kind in change.secrets}
        kinds |= {f"{name} {value}" for change in changes for name, value in change.settings.items()}
        kinds |= {f"PSK of {len(nodes)} nodes"} if nodes else set()
        what = f"key list imported ({', '.join(sorted(kinds))}) for {len(names)} meters: {printable(b' '.join(names))}"
        if (changes or nodes) and not await self._keyring.change(changes, who, what[:700], network_keys=nodes):
            raise KeyListError(_NOT_STORED)
        return {"meters": len(names), "unseen": sum(name not in listed for name in names), "nodes": len(nodes)}

    async def rotate(self, keys: KeyList, who: str) -> dict[str, int]:
        orders, listed = [], self._listed()
        if keys.network_keys:
            raise KeyListError("a PSK cannot rotate; take that column out")
        for row in keys.rows:
            if (meter := listed.get(row.name.upper())) is None:
                raise KeyListError(f"row {row.number}: no such meter is on the list")
            if row.settings or row.secrets.keys() - ROTATABLE:
                raise KeyListError(f"row {row.number}: only encryption, authentication and broadcast keys can rotate")
            orders.append((meter, row.role, row.secrets))
        try:
            if not await self._rotator.start(orders, who):
                raise KeyListError(_NOT_STORED)
        except CannotRotate as error:
            raise KeyListError(str(error)) from None
        return {"meters": len({meter for meter, _, _ in orders})}

    def status(self) -> list[dict[str, object]]:
        """Of each association that has secrets or settings of its own, needs keys, or is in trouble."""
        listed, lines = self._listed(), []
        for name in sorted({*listed, *(entry.name for entry in self._keyring.entries())}):
            for role in SECURED_ROLES:
                meter, entry = listed.get(name), self._keyring.find(name, role)
                access = meter.access if meter and role in meter.family.clients else None
                held = [str(kind) for kind in Secret if entry and entry.get(kind)]
                problem = access.hold(role) if access and access.troubles(role) else None
                if held or problem or (entry and entry.record.settings):
                    state = "working" if entry and entry.record.proven else "untried" if meter else "not seen yet"
                    line: dict[str, object] = {
                        "meter": printable(name),
                        "role": str(role),
                        "mechanism": access and access.suite(role).authentication,
                        "policy": access and access.suite(role).policy,
                        "stored": held,
                        "rotation": (entry and entry.record.rotation) or None,
                        "state": f"stopped: {problem}" if problem else state,
                    }
                    lines.append(line)
        return lines

    def _listed(self) -> dict[bytes, Meter]:
        return {meter.record.name.upper(): meter for meter in self._registry.listed()}
