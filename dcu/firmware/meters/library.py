"""The images that updates are using, in a folder and by their SHA-256. Each is downloaded once for all meters."""

import asyncio
import contextlib
import hashlib
import itertools
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dcu.config.firmware import FirmwareSettings
from dcu.config.values import DAY
from dcu.files import write_whole
from dcu.firmware.download import download, shown
from dcu.firmware.status import Status, UpdateFailed
from dcu.tcp import describe

MOST_IMAGES = 8

_DOWNLOADS_AT_ONCE = 2
_RETRY_DELAYS = (30.0, 300.0)
_FRESH_FOR = DAY
_ONE_CAMPAIGN_WITHIN = 600.0


class Image(NamedTuple):
    digest: str
    size: int
    path: Path

    def block(self, number: int, size: int) -> bytes:
        """Raises UpdateFailed."""
        try:
            with self.path.open("rb") as file:
                file.seek(number * size)
                return file.read(size)
        except OSError as error:
            raise UpdateFailed(Status.FAILED, f"cannot read the stored image: {describe(error)}") from None


@dataclass(slots=True)
class _Fetch:
    began: float
    asked: float
    outcome: "asyncio.Task[Image | UpdateFailed]"

    @property
    def result(self) -> Image | UpdateFailed | None:
        return self.outcome.result() if self.outcome.done() else None


class Library:
    def __init__(self, folder: Path, settings: FirmwareSettings, in_use: Callable[[], Collection[str]]) -> None:
        """`in_use` gives the images of the updates that are running."""
        self._in_use = in_use
        self._folder = folder
        self._settings = settings
        self._images: dict[str, Image] = {}
        self._fetches: dict[str, _Fetch] = {}
        self._downloading: set[str] = set()
        self._pinned: Counter[str] = Counter()
        self._places = asyncio.Semaphore(_DOWNLOADS_AT_ONCE)
        self._checking = asyncio.Lock()
        self._drafts = itertools.count()
        self._unchecked = set(in_use())
        for path in folder.glob("*"):
            if path.name not in self._unchecked:
                _remove(path)

    def is_downloading(self, url: str) -> bool:
        """As against connecting."""
        return url in self._downloading

    async def stored(self, digest: str) -> Image | None:
        """One from before the daemon's start is checked first."""
        async with self._checking:
            if digest in self._unchecked:
                if image := await asyncio.to_thread(_checked, self._folder / digest):
                    self._images[digest] = image
                self._unchecked.discard(digest)
        return self._images.get(digest)

    async def add(self, content: bytes) -> Image:
        """Unless an update uses it, it goes at the next `keep_only`. Raises UpdateFailed."""
        if not 0 < len(content) <= self._settings.max_bytes:
            raise UpdateFailed(Status.INVALID_IMAGE, f"an image has 1 to {self._settings.max_bytes} bytes")
        digest = hashlib.sha256(content).hexdigest()
        self._require_room(digest)
        self._pinned[digest] += 1
        try:
            self._folder.mkdir(exist_ok=True)
            await asyncio.to_thread(write_whole, self._folder / digest, content, private=True)
        except OSError as error:
            raise UpdateFailed(Status.FAILED, f"cannot store the image: {describe(error)}") from None
        finally:
            self._pinned -= Counter([digest])
        return self._images.setdefault(digest, Image(digest, len(content), self._folder / digest))

    async def fetch(self, url: str, *, by_rule: bool) -> Image:
        """An order that comes well after the others may mean a new file at the same URL. Raises UpdateFailed."""
        now, fetch = asyncio.get_running_loop().time(), self._fetches.get(url)
        is_old = fetch and (
            now - fetch.began > _FRESH_FOR or (not by_rule and now - fetch.asked > _ONE_CAMPAIGN_WITHIN)
        )
        if not fetch or isinstance(fetch.result, UpdateFailed) or (fetch.result and is_old):
            fetch = self._fetches[url] = _Fetch(now, now, asyncio.create_task(self._download(url)))
        fetch.asked = now
        if isinstance(result := await asyncio.shield(fetch.outcome), UpdateFailed):
            raise UpdateFailed(result.status, str(result))
        return result

    def forget(self, url: str) -> None:
        """The next update downloads it anew, since the file there may be replaced."""
        if url in self._fetches and self._fetches[url].result:
            del self._fetches[url]

    def keep_only(self, urls: Collection[str]) -> None:
        for url in [url for url in self._fetches if url not in urls]:
            self._fetches.pop(url).outcome.cancel()
        fetched = {fetch.result.digest for fetch in self._fetches.values() if isinstance(fetch.result, Image)}
        for digest in {*self._images, *self._unchecked} - {*self._in_use(), *fetched, *self._pinned}:
            self._images.pop(digest, None)
            self._unchecked.discard(digest)
            _remove(self._folder / digest)

    async def close(self) -> None:
        outcomes = [fetch.outcome for fetch in self._fetches.values()]
        self._fetches.clear()
        for outcome in outcomes:
            outcome.cancel()
        await asyncio.gather(*outcomes, return_exceptions=True)

    def _require_room(self, digest: str) -> None:
        if len({digest, *self._images, *self._unchecked}) > MOST_IMAGES:  # those that only a rule keeps can go
            in_use = self._in_use()
            self.keep_only(
                [
                    url
                    for url, one in self._fetches.items()
                    if not isinstance(one.result, Image) or one.result.digest in in_use
                ]
            )
        if len({digest, *self._images, *self._unchecked}) > MOST_IMAGES:
            raise UpdateFailed(Status.FAILED, f"{MOST_IMAGES} other images are in use; try again when one is done")

    async def _download(self, url: str) -> Image | UpdateFailed:
        """A transfer that breaks off is tried again, and so is a server that has been reached before."""
        delays, was_reached = iter(_RETRY_DELAYS), False
        while True:
            try:
                async with self._places:
                    return await self._download_once(url)
            except UpdateFailed as failure:
                was_reached |= failure.status is Status.FAILED and url in self._downloading
                if not was_reached or (delay := next(delays, None)) is None:
                    return failure
            finally:
                self._downloading.discard(url)
            await asyncio.sleep(delay)

    async def _download_once(self, url: str) -> Image:
        draft, settings = self._folder / f"draft-{next(self._drafts)}", self._settings
        try:
            self._folder.mkdir(exist_ok=True)
            digest = await download(url, draft, settings.max_bytes, settings.ca, lambda *_: self._downloading.add(url))
            image = Image(digest.hex(), draft.stat().st_size, self._folder / digest.hex())
            self._downloading.discard(url)
            if not image.size:
                raise UpdateFailed(Status.INVALID_IMAGE, f"{shown(url)} is empty")
            self._require_room(image.digest)
            draft.replace(image.path)
        except OSError as error:
            raise UpdateFailed(Status.FAILED, f"cannot store the image: {describe(error)}") from None
        finally:
            _remove(draft)
        self._images[image.digest] = image
        return image


def _checked(path: Path) -> Image | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() == path.name:
            return Image(path.name, file.tell(), path)
    _remove(path)
    return None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
