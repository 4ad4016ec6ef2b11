"""The concentrator's own keys, for tests of the DLMS server and of delivery."""

import hashlib

from dcu.cli import core
from dcu.config import settings
from dcu.dlms.security import Keys
from dcu.security.credentials import Role, Secret
from dcu.security.own_keys import KINDS, ROLES

OWN_KEYS = {(role, kind): hashlib.sha256(f"{role} {kind}".encode()).digest()[:16] for role in ROLES for kind in KINDS}


def keys_of(role=Role.MANAGEMENT):
    return Keys(*(OWN_KEYS[role, kind] for kind in (Secret.ENCRYPTION, Secret.AUTHENTICATION, Secret.BROADCAST)))


async def give_own_keys(site, keys=OWN_KEYS):
    """While the daemon is not running, as before `site.start`."""
    path = site.folder / "own-keys.toml"
    path.write_text('state_dir = "state"')
    async with core.opened(settings.load(path), site.clock) as parts:
        assert await parts.own_keys.change(keys, "the test", "own keys given")
