"""The passwords and keys with which the concentrator reaches one meter. They can be written, and never read."""

from dcu.meters.meter import Meter
from dcu.meters.on_demand import write_secrets
from dcu.security import credentials
from dcu.security.credentials import MAX_PASSWORD, Secret, parse_key
from dcu.security.keyring import Keyring
from webui.pages.meters.names import meter_of, naming
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, view


def _clients(meter: Meter) -> list[credentials.Role]:
    clients = (role for role in meter.family.clients if role is not credentials.Role.PUBLIC)
    return sorted(clients, key=lambda role: (role is not meter.family.collect_as, role is credentials.Role.BROADCAST))


def _client(meter: Meter, role: credentials.Role, keyring: Keyring) -> Data:
    entry, suite = keyring.find(meter.record.name, role), meter.access.suite(role)
    return {
        "client": str(role),
        "authentication": suite.authentication,
        "policy": suite.policy,
        "stored": [str(kind) for kind in Secret if entry and entry.get(kind)],
        "proven": bool(entry and entry.record.proven),
        "problem": meter.access.hold(role) if meter.access.troubles(role) else None,
        "rotation": (entry and entry.record.rotation) or None,
    }


@view("/meters/{meter}/keys", Role.READER, "meters/keys.html")
async def keys(request: Request) -> Data:
    """For each of `clients`: `authentication`, `policy`, the kinds of secret that are `stored`, and any `problem`."""
    meter = meter_of(request)
    return naming(meter) | {"clients": [_client(meter, role, request.parts.keyring) for role in _clients(meter)]}


@action("/meters/{meter}/keys", Role.ADMINISTRATOR)
async def write(request: Request) -> Done:
    """Stores what the meter already has for one `client`; the meter itself is not changed.

    Give any of `password`, and `encryption`, `authentication`, `broadcast` and `master` as 32 hex digits. What is left
    out stays as it is.
    """
    meter, secrets = meter_of(request), {}
    role = credentials.Role(request.choice("client", _clients(meter), meter.family.collect_as))
    for kind in (kind for kind in Secret if request.has(kind)):
        text = request.secret(kind)
        try:
            secrets[kind] = text.encode(errors="replace") if kind is Secret.PASSWORD else parse_key(text)
        except ValueError as error:
            raise BadInput(f"The {kind.label} {error}.", kind) from None
        if not kind.fits(secrets[kind]):
            raise BadInput(f"The password may have at most {MAX_PASSWORD} bytes.", kind)
    if not secrets:
        raise BadInput("Enter a password or a key.")
    if not await write_secrets(meter, role, secrets, request.parts.keyring, request.who):
        raise Conflict("The database cannot be written, so nothing has changed.")
    labels = ", ".join(kind.label for kind in secrets)
    return Done(f"Stored for the {role} client: {labels}. Read now shows whether the meter takes that.")


@action("/meters/{meter}/keys/retry", Role.ADMINISTRATOR)
async def retry(request: Request) -> Done:
    """Has refused credentials tried once more, and the meter identified anew. Too many wrong tries lock some meters."""
    parts, meter = request.parts, meter_of(request)
    parts.events.audit(request.who, f"{meter}: ordered to identify it again", meter.record.device_id)
    parts.fleet.identify_again(meter)
    return Done("What the meter refused is tried once more. Read now shows the outcome.")
