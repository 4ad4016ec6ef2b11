"""The files and the state folder: rights, room, the database and its secrets."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from dcu.config.toml import ConfigError
from dcu.config.values import MEGABYTE
from dcu.doctor.findings import RESTART, Finding, Level, Patient, ok, problem, quoted, warning
from dcu.meters.families import Families
from dcu.profiles.retention import RESERVE
from dcu.recovery import swap
from dcu.recovery.damage import find_damage
from dcu.recovery.places import CONFIGURATION, DEVICE_KEY, OWN_WEB_CERTIFICATE, UPDATE_KEYS, places
from dcu.security.vault import count_secrets
from dcu.store.database import FILE_NAME, SUSPECT, StoreError

_OTHERS = 0o007


def configuration(patient: Patient) -> Iterator[Finding]:
    settings = patient.settings
    try:
        families = Families(settings)
    except ConfigError as error:
        yield problem(str(error), f"correct it, and then: {RESTART}")
        return
    yield ok(f"{settings.path} is valid; families: {', '.join(families.by_name)}")
    if not (settings.modem or settings.wired):
        yield warning("no modem and no wired meter is configured", f"fill in [modem] or [[wired]] in {settings.path}")
    if not all(network.is_loopback for network in settings.dcsap.allow):
        yield warning(
            "plain DCSAP is allowed from other machines, and whoever connects can switch relays",
            "serve the head-end with [dcsap.tls], and take dcsap.allow out",
        )


def rights(patient: Patient) -> Iterator[Finding]:
    yield from [*_state_rights(patient), *_file_rights(patient)] or [ok(f"the files suit the user {patient.user}")]


def _state_rights(patient: Patient) -> Iterator[Finding]:
    folder, user = patient.settings.state_dir, patient.user
    if not folder.is_dir():
        if not patient.may(next(above for above in folder.parents if above.exists()), os.W_OK | os.X_OK):
            yield problem(f"{folder} is not there", f"install -d -o {user} -m 700 {quoted(folder)}")
        return
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        yield problem(f"{folder} is on a read-only file system", "look for errors of the flash in: journalctl -k")
    elif strangers := [path for path in (folder, *folder.iterdir()) if not _is_usable(patient, path)]:
        yield problem(
            f"{user} cannot use {strangers[0]}", f"chown -hR {user}: {quoted(folder)}; chmod -R u+rwX {quoted(folder)}"
        )
    if folder.stat().st_mode & _OTHERS:
        yield warning(f"{folder} is open to every user", f"chmod 700 {quoted(folder)}")


def _is_usable(patient: Patient, path: Path) -> bool:
    """The device key may be another's, and the daemon's own files come and go."""
    return path == patient.settings.device_key or patient.may(path, os.R_OK | os.W_OK) or not path.exists()


def _file_rights(patient: Patient) -> Iterator[Finding]:
    settings = patient.settings
    has_passwords = bool(settings.passwords) or any(entry.password for entry in settings.wired)
    for setting, (path, is_secret, _) in places(settings).items():
        if not path.exists():
            if setting not in (DEVICE_KEY, OWN_WEB_CERTIFICATE) and not setting.startswith(UPDATE_KEYS):
                yield problem(f"{path} ({setting}) is not there", "put it there, or correct the setting")
        elif not patient.may(path, os.R_OK):
            fix = f"chgrp {patient.owner.group} {quoted(path)}; chmod g+rX {quoted(path)}; see to its folders too"
            yield problem(f"{patient.user} cannot read {path}", fix)
        elif path.stat().st_mode & 0o002:
            yield problem(f"every user can change {path}", f"chmod o-rwx {quoted(path)}")
        elif path.stat().st_mode & _OTHERS and (is_secret or (setting == CONFIGURATION and has_passwords)):
            yield warning(f"{path} holds secrets, and is open to every user", f"chmod o-rwx {quoted(path)}")


def disk(patient: Patient) -> Iterator[Finding]:
    folder = patient.settings.state_dir
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    used = sum(path.stat().st_size for path in folder.glob(f"{FILE_NAME}*"))
    text = f"{free // MEGABYTE} MB are free, and the database takes {used / MEGABYTE:.1f} MB"
    fix = "make room, or lower retention.max_megabytes"
    if free < RESERVE:
        yield problem(f"{text}: collection is paused", fix)
    elif free < used + RESERVE:
        yield warning(f"{text}: an update or a salvage needs room for a copy", fix)
    elif free + used < patient.settings.collection.max_bytes + RESERVE:
        yield warning(f"{text}: the disk will be full before old rows are dropped", fix)
    else:
        yield ok(text)


def database(patient: Patient) -> Iterator[Finding]:
    folder, path = patient.settings.state_dir, patient.database
    if os.path.lexists(folder / swap.UNFINISHED):
        yield problem("a restore was cut off", "run dcu restore again")
    if not path.exists():
        yield Finding(Level.SKIPPED, f"{path} is not there; the daemon makes it at its first start")
    else:
        yield _integrity(patient, path)
    for kind, level, fix in (
        (swap.DAMAGED, Level.PROBLEM, "see dcu events for what was lost, and import missing keys; then move it away"),
        (swap.BEFORE_RESTORE, Level.WARNING, "move it away once the restored unit works"),
    ):
        for copy in swap.copies(folder, kind):
            yield Finding(level, f"a database was set aside in {copy.folder}, {copy.size / MEGABYTE:.1f} MB", fix)


def _integrity(patient: Patient, path: Path) -> Finding:
    try:
        with patient.owner.acting():
            damage = find_damage(path, whole=not patient.quick, at_rest=patient.is_at_rest)
    except StoreError as error:
        return problem(
            f"{path}: {error}", "check the disk, the file's rights, and that this version is the one that wrote it"
        )
    if damage:
        fix = f"have it salvaged: touch {quoted(path.with_name(SUSPECT))}; {RESTART}"
        return problem(f"{path} is damaged: {damage}", fix)
    return ok(f"{path} is sound{', but for the profiles, which were not read' if patient.quick else ''}")


def device_key(patient: Patient) -> Iterator[Finding]:
    key = patient.settings.device_key
    fix = "put the right file back and restart, restore a backup, or import the meters' keys again"
    if not patient.database.exists():
        yield Finding(Level.SKIPPED, "there are no secrets yet")
        return
    try:
        with patient.reading() as reader:
            opened, unreadable = count_secrets(reader, key)
    except StoreError as error:
        is_keys_fault = str(key) in str(error)
        yield problem(str(error), fix) if is_keys_fault else Finding(Level.SKIPPED, "the secrets cannot be read")
        return
    if unreadable:
        yield problem(f"{key} does not open {unreadable} of {opened + unreadable} stored secrets", fix)
    else:
        yield ok(f"{key} opens every stored secret, {opened} in all")
