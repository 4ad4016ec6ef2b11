"""The root helper takes nothing on the daemon's word."""

import os

import pytest

from dcu.host.root.update_verbs import GREET, INSTALL, VERBS
from dcu.host.sandbox import Sandbox
from dcu.host.system import Refused
from dcu.host.update.journal import Folder, Step
from tests.support.updates import NEWER, OTHER_KEY, bundle_of, trust

TICKET = "0123456789abcdef"


class Unit(Sandbox):
    def __init__(self, root):
        super().__init__(root, None)
        self.etc, self.bundle, self.folder = root / "etc/dcu-gateway", root / "state/update.tgz", Folder(root)
        self.status, self.started = "installed 1.0", []
        self.commands = {"dpkg-query": self._query, "systemctl": self._systemctl}
        for folder in (self.etc, self.bundle.parent):
            folder.mkdir(parents=True)
        self.configure()
        trust(self.etc)
        self.bundle.write_bytes(bundle_of())

    def configure(self, lines=""):
        (self.etc / "dcu.toml").write_text(f'state_dir = "../../state"\n[update]\nmax_megabytes = 1\n{lines}')

    async def _query(self, _):
        return self.status

    async def _systemctl(self, words):
        self.started.append(words[-1])

    async def install(self):
        await VERBS[INSTALL](self, [TICKET])

    async def refuses(self, words):
        with pytest.raises(Refused, match=words):
            await self.install()
        assert not self.started and not self.folder.work.exists()


@pytest.fixture
def unit(tmp_path):
    earlier = os.umask(0o022)
    yield Unit(tmp_path)
    os.umask(earlier)


async def test_a_good_bundle_is_staged_for_root_alone_and_the_installer_started(unit):
    await unit.install()
    journal = unit.folder.read()
    assert (journal.step, journal.version, journal.previous, journal.trial) == (Step.STAGED, NEWER, "1.0", 60)
    assert unit.folder.work.stat().st_mode & 0o777 == 0o700
    assert unit.started == ["dcu-gateway-update.service"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (bundle_of(key=OTHER_KEY), "not signed with a trusted key"),
        (bundle_of(model="other"), "for the model other"),
        (bundle_of("0.9"), "older than 1.0"),
        (bytes(2**20 + 1), "larger than 1048576 bytes"),
    ],
    ids=["forged", "foreign", "older", "large"],
)
async def test_it_checks_the_bundle_itself(unit, content, words):
    unit.bundle.write_bytes(content)
    await unit.refuses(words)


async def test_an_older_version_with_the_setting(unit):
    unit.bundle.write_bytes(bundle_of("0.9"))
    unit.configure("allow_older = true")
    await unit.install()
    assert unit.folder.read().version == "0.9"


@pytest.mark.parametrize("make", [lambda path: path.symlink_to("../good.tgz"), os.mkfifo, os.mkdir])
async def test_the_bundle_must_be_a_plain_file(unit, make):
    unit.bundle.rename(unit.root / "good.tgz")
    make(unit.bundle)
    await unit.refuses("not a plain file")


@pytest.mark.parametrize("name", ["..", ".", "dcu.toml", "update-keys", "update-keys/release.pub"])
async def test_nothing_that_others_can_change_is_trusted(unit, name):
    (unit.etc / name).chmod(0o775)
    await unit.refuses("others than root can change")


async def test_nor_a_key_that_is_reached_through_their_folder(unit):
    key = unit.etc / "update-keys/release.pub"
    key.rename(unit.etc / "real.pub")
    (unit.root / "state/link").symlink_to("../etc/dcu-gateway/real.pub")
    key.symlink_to("../../../state/link")
    (unit.root / "state").chmod(0o777)
    await unit.refuses("others than root can change")
    (unit.root / "state").chmod(0o755)
    await unit.install()


@pytest.mark.parametrize("status", ["", "half-configured 1.0", "config-files 1.0"])
async def test_there_must_be_a_package_to_go_back_to(unit, status):
    unit.status = status
    await unit.refuses("not installed")


async def test_no_update_begins_with_a_configuration_that_would_not_start(unit):
    unit.configure("trail = 1")
    await unit.refuses("did you mean trial")


async def test_an_installer_that_cannot_be_started_ends_the_update(unit):
    del unit.commands["systemctl"]
    await unit.refuses("no systemctl")
    assert unit.folder.read().step is Step.FAILED


async def test_one_update_at_a_time_and_a_greeting_only_in_its_trial(unit):
    await unit.install()
    with pytest.raises(Refused, match="on trial"):
        await VERBS[GREET](unit, [TICKET])
    with unit.folder.locked(), pytest.raises(Refused, match="another update"):
        await unit.install()
    unit.folder.write(unit.folder.read()._replace(step=Step.TRIAL))
    with pytest.raises(Refused, match="another update"):
        await unit.install()
    await VERBS[GREET](unit, [TICKET])
    assert unit.folder.new.exists() and unit.folder.greeting.exists()


@pytest.mark.parametrize("arguments", [[], [1], ["../x"], [TICKET + "\n"], [TICKET, "/another.tgz"]])
async def test_the_only_argument_is_a_ticket(unit, arguments):
    for verb in VERBS.values():
        with pytest.raises(Refused, match="ticket"):
            await verb(unit, arguments)
