"""The daemon's side of its own update: fetching a bundle, a first check, and telling what the installer makes of it."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import NamedTuple

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.events.log import EventLog
from dcu.firmware.download import download, shown
from dcu.firmware.status import Busy, Standing, Status, UpdateFailed, record_end, record_start
from dcu.host.system import Helper, Refused
from dcu.host.update import state
from dcu.host.update.journal import GREET, Folder, Journal, Step
from dcu.store import values
from dcu.store.database import Database
from dcu.tasks import Tasks
from dcu.tcp import describe

log = logging.getLogger(__name__)

_NAME = "own update"
_FETCHED = 90
"""Percent. The rest comes with the end of the trial."""
_POLL_INTERVAL = 1.0
_INSTALLER_TIMEOUT = 900


class Plant(NamedTuple):
    """Where bundles are installed."""

    folder: Folder
    helper: Helper
    hand_over: Callable[[str], Awaitable[object]]
    """Takes the ticket. Raises Refused."""


@dataclass(slots=True)
class _Record:
    """The latest update. The version that it installs reads this too."""

    update_id: int = 0
    time: int = 0
    status: str = Status.SUCCESS
    text: str = ""
    ticket: str = ""
    version: str = ""
    """Of the last package that an update has installed, like the checksum."""
    checksum: str = ""


class OwnUpdate:
    def __init__(
        self, settings: Settings, version: str, plant: Plant | None, database: Database, events: EventLog, clock: Clock
    ) -> None:
        self._rules = settings.update
        self._version = version
        self._plant = plant
        self._database = database
        self._events = events
        self._clock = clock
        self._bundle = settings.state_dir / state.BUNDLE
        self._upload = self._bundle.with_suffix(".part")
        saved = values.get(database, _NAME, {})
        self._record = _Record(**{field.name: saved[field.name] for field in fields(_Record) if field.name in saved})
        self._percent = 100 if self._record.update_id and self._record.status == Status.SUCCESS else 0
        self._tasks = Tasks()
        self._work: asyncio.Task[None] | None = None
        self._can_abort = False
        self._take_up()

    @property
    def is_running(self) -> bool:
        """Also while the new version is on trial."""
        return self._work is not None and not self._work.done()

    @property
    def text(self) -> str:
        return self._record.text

    def standing(self) -> Standing:
        record = self._record
        checksum = bytes.fromhex(record.checksum) if record.version == self._version else b""
        status = Status(record.status)
        return Standing(self._version.encode(), checksum, record.time, record.update_id, status, self._percent)

    async def start(self, url: str, unless_version: bytes | None, who: str) -> int:
        """Gives the update's id. Raises Busy."""
        is_needed = unless_version != self._version.encode()
        return await self._begin(partial(self._download, url) if is_needed else None, f"{who}: {shown(url)}")

    async def receive(self, offset: int, content: bytes) -> None:
        """A piece of a bundle, for `start_received`. Raises Busy and UpdateFailed."""

        def append() -> None:
            with self._upload.open("ab" if offset else "wb") as file:
                if file.tell() != offset:
                    raise UpdateFailed(Status.FAILED, "another upload has come between")
                file.write(content)

        if self.is_running:
            raise Busy("another update is running")
        if offset + len(content) > self._rules.limit:
            self._upload.unlink(missing_ok=True)
            raise UpdateFailed(Status.INVALID_IMAGE, f"it is larger than the limit of {self._rules.limit} bytes")
        try:
            await asyncio.to_thread(append)
        except OSError as error:
            self._upload.unlink(missing_ok=True)
            raise UpdateFailed(Status.FAILED, f"cannot store it: {describe(error)}") from None

    async def start_received(self, name: str, who: str) -> int:
        """Gives the update's id. Raises Busy."""

        async def take() -> None:
            self._upload.replace(self._bundle)

        return await self._begin(take, f"{who}: the file {name[:200]!r}")

    async def abort(self, update_id: int, who: str) -> bool:
        """False unless that update is running. Raises Busy if it is too late."""
        if not (self._work and self.is_running and update_id == self._record.update_id):
            return False
        if not self._can_abort:
            raise Busy("the installer has taken over")
        self._work.cancel()
        self._end(Status.ABORTED, f"aborted by {who}")
        await asyncio.wait([self._work])
        await self._database.flush()
        return True

    async def close(self) -> None:
        await self._tasks.close()

    def _take_up(self) -> None:
        """At a start, so that the first request finds the outcome."""
        self._discard()
        with contextlib.suppress(OSError):
            self._upload.unlink()
        if (journal := self._journal()) is None:
            if Status(self._record.status).is_running:
                self._end(Status.FAILED, "the daemon was stopped before the bundle was installed")
        elif not self._tell(journal):
            self._work = self._tasks.spawn(self._follow())

    async def _begin(self, fetch: Callable[[], Awaitable[None]] | None, text: str) -> int:
        if self.is_running:
            raise Busy("another update is running")
        record, stored = self._record, asyncio.get_running_loop().create_future()
        record.update_id, record.time, record.ticket = record.update_id + 1, int(self._clock.now()), ""
        update_id, self._percent, self._can_abort = record.update_id, 0, True
        log.info("update %d: ordered by %s", update_id, text)
        record_start(self._events, 0, update_id, text)
        self._note(Status.CONNECTING, "connecting")
        self._work = self._tasks.spawn(self._carry_out(fetch, stored))
        await asyncio.wait([stored, self._work], return_when=asyncio.FIRST_COMPLETED)
        if not (stored.done() and stored.result()):
            raise Busy("the order cannot be stored")
        return update_id

    async def _carry_out(self, fetch: Callable[[], Awaitable[None]] | None, stored: asyncio.Future[bool]) -> None:
        try:
            stored.set_result(await self._database.flush())
            if not stored.result():
                raise UpdateFailed(Status.FAILED, "the order cannot be stored")
            if not fetch:
                self._percent = 100
                self._end(Status.SUCCESS, f"version {self._version} is running already")
                return
            await fetch()
            self._percent = _FETCHED
            self._note(Status.CHECKING, "checking the bundle", keep=False)
            await self._hand_over(await asyncio.to_thread(self._check))
        except UpdateFailed as failure:
            self._end(failure.status, str(failure))
        except OSError as error:
            self._end(Status.FAILED, f"cannot use the bundle: {describe(error)}")
        finally:
            self._discard()
        await self._follow()

    async def _download(self, url: str) -> None:
        def on_progress(size: int, total: int | None) -> None:
            self._percent = _FETCHED * size // total if total else 0
            self._note(Status.DOWNLOADING, "downloading", keep=False)

        await download(url, self._bundle, self._rules.limit, self._rules.ca, on_progress)

    def _check(self) -> str:
        """Gives its version. The root helper checks it again; this tells the head-end which status is due."""
        from dcu.host.update import bundle, signing  # memory that is not needed until now

        package = self._bundle.with_suffix(f".{self._record.update_id}.deb")  # an aborted check runs on in its thread
        try:
            keys = signing.key_files(self._rules.keys)
            return bundle.accept(self._bundle, package, self._rules, keys, self._version).version
        except bundle.Rejected as error:
            status = Status.BAD_CHECKSUM if isinstance(error, bundle.Unproven) else Status.INVALID_IMAGE
            raise UpdateFailed(status, str(error)) from None
        finally:
            package.unlink(missing_ok=True)

    async def _hand_over(self, version: str) -> None:
        if not self._plant:
            raise UpdateFailed(Status.FAILED, 'the bundle is good, but nothing is installed while host.mode is "off"')
        self._can_abort, self._record.ticket = False, secrets.token_hex(8)
        self._note(Status.ACTIVATING, f"installing version {version}")
        if not await self._database.flush():
            raise UpdateFailed(Status.FAILED, "the database cannot be written")
        try:
            await self._plant.hand_over(self._record.ticket)
        except Refused as refusal:
            if not self._journal():  # else only its answer was lost
                raise UpdateFailed(Status.FAILED, str(refusal)) from None

    async def _follow(self) -> None:
        """Until the installer is through, or has stopped this daemon."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _INSTALLER_TIMEOUT
        while self._plant and (journal := self._journal()) and not self._tell(journal):
            if journal.step is Step.STAGED and loop.time() > deadline:
                break
            if journal.step is Step.TRIAL:
                with contextlib.suppress(Refused):
                    await self._plant.helper.call(GREET, journal.ticket)
            await asyncio.sleep(_POLL_INTERVAL)
        if Status(self._record.status).is_running:
            self._end(Status.FAILED, "the installer does not run; see journalctl -u dcu-gateway-update")

    def _journal(self) -> Journal | None:
        journal = self._plant.folder.read() if self._plant else None
        return journal if journal and journal.ticket == self._record.ticket else None

    def _tell(self, journal: Journal) -> bool:
        """Whether the installer is through. A head-end expects the outcome as soon as the new version is up."""
        record = self._record
        if journal.step in (Step.TRIAL, Step.DONE):
            self._percent = 100 if journal.step is Step.DONE else _FETCHED
            if record.status != Status.SUCCESS:
                record.version, record.checksum = self._version, journal.checksum
                self._end(Status.SUCCESS, f"version {journal.version} is installed, in place of {journal.previous}")
        elif journal.step is Step.FAILED and (record.status, record.text) != (Status.FAILED, journal.cause):
            self._end(Status.FAILED, journal.cause)
        return journal.step.is_final

    def _note(self, status: Status, text: str, *, keep: bool = True) -> None:
        self._record.status, self._record.text = status, text
        if keep:
            values.put(self._database, _NAME, asdict(self._record))

    def _end(self, status: Status, text: str) -> None:
        self._can_abort, self._record.time = False, int(self._clock.now())
        level = logging.INFO if status in (Status.SUCCESS, Status.ABORTED) else logging.WARNING
        log.log(level, "update %d: %s", self._record.update_id, text)
        record_end(self._events, 0, self._record.update_id, status, text)
        self._note(status, text)

    def _discard(self) -> None:
        for path in (self._bundle, *self._bundle.parent.glob(f"{self._bundle.stem}.*.deb")):
            with contextlib.suppress(OSError):
                path.unlink()
