"""The files that a replacement unit needs beside the database. A backup names each by its setting, never by a path."""

import os
from pathlib import Path
from typing import NamedTuple

from dcu.config.settings import Settings

CONFIGURATION, DEVICE_KEY, UPDATE_KEYS = "configuration", "device_key", "update.keys"
OWN_WEB_CERTIFICATE = "the web certificate"
"""The daemon makes it when it first needs it."""


class Place(NamedTuple):
    path: Path
    is_secret: bool = False
    suffixes: tuple[str, ...] = ()
    """If this may be a folder: how the names of the files in it end."""

    def holds(self, name: str) -> bool:
        is_plain = name.isprintable() and "/" not in name and not name.startswith(".") and 0 < len(name.encode()) < 200
        return is_plain and name.lower().endswith(self.suffixes)


def places(settings: Settings) -> dict[str, Place]:
    found = {DEVICE_KEY: Place(settings.device_key, is_secret=True)}
    public = {"firmware.ca": settings.firmware.ca, "update.ca": settings.update.ca}
    if tls := settings.dcsap.tls:
        found["dcsap.tls.key"] = Place(tls.key, is_secret=True)
        public |= {"dcsap.tls.certificate": tls.certificate, "dcsap.tls.ca": tls.ca, "dcsap.tls.crl": tls.crl}
    if web := settings.web:
        found[OWN_WEB_CERTIFICATE] = Place(web.own_certificate, is_secret=True)
        if web.certificate_and_key:
            public["web.certificate"], key = web.certificate_and_key
            found["web.key"] = Place(key, is_secret=True)
    found |= {setting: Place(path) for setting, path in public.items() if path}
    if settings.families_dir:
        found["meters.families_dir"] = Place(settings.families_dir, suffixes=(".toml",))
    for number, path in enumerate(settings.update.keys, 1):
        found[f"{UPDATE_KEYS}[{number}]"] = Place(path, suffixes=(".pub", ".pem"))
    found[CONFIGURATION] = Place(settings.path)
    return {setting: place._replace(path=plain(place.path)) for setting, place in found.items()}


def plain(path: Path) -> Path:
    """Absolute and without "..", with no link followed."""
    return Path(os.path.normpath(path.absolute()))
