"""The concentrator's own keys, where a standard DLMS head-end needs them."""

from collections.abc import Iterator

from dcu.doctor.findings import Finding, Level, Patient, ok, problem, warning
from dcu.security.credentials import Role, Secret
from dcu.security.own_keys import NEEDED, place
from dcu.security.vault import readable_places
from dcu.store.database import StoreError

_FIX = "dcu keys import --own FILE"


def own_keys(patient: Patient) -> Iterator[Finding]:
    settings, stored = patient.settings, set()
    if not (settings.dlms or settings.delivery):
        return
    if patient.database.exists():
        try:
            with patient.reading() as reader:
                stored = readable_places(reader, settings.device_key)
        except StoreError:
            yield Finding(Level.SKIPPED, "the secrets cannot be read")
            return

    def lacks(role: Role, *kinds: Secret) -> str:
        return " and no ".join(kind.label for kind in kinds if place(role, kind) not in stored)

    if missing := lacks(Role.MANAGEMENT, *NEEDED):
        yield problem(f"the concentrator has no {missing} for management, so no DLMS head-end is served", _FIX)
    elif settings.dlms and lacks(Role.MANAGEMENT, Secret.MASTER):
        yield warning("the concentrator has no master key, so the head-end cannot change its keys", _FIX)
    else:
        reader_is_off = settings.dlms and lacks(Role.READING, *NEEDED)
        yield ok(f"management has its keys{'; the reader has none, and is refused' if reader_is_off else ''}")
