"""dcu user, and the web UI in dcu doctor and in a backup."""

import asyncio
import codecs
import io
import json
from unittest import mock

import pytest

from dcu.cli.main import main
from dcu.config import settings
from dcu.doctor.examination import examine
from dcu.recovery import backup, restore
from tests.support import recovery
from tests.support.host import told
from tests.support.web import PASSWORD, Client, log_in, quick_hashes, start_bare

HTTPS = '[web]\nlisten = "127.0.0.1:0"\n'


@pytest.fixture
def user(tmp_path, capsys):
    """Gives the exit code, and all that was printed."""

    async def user(*arguments, typed=PASSWORD):
        with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(f"{typed}\n".encode()))), quick_hashes():
            code = await asyncio.to_thread(main, ["user", *map(str, arguments), "--config", str(tmp_path / "dcu.toml")])
        return code, "".join(capsys.readouterr()).strip()

    recovery.configured(tmp_path, HTTPS)
    return user


@pytest.mark.real_time
async def test_users_are_set_with_and_without_the_daemon(site, user):
    assert "dcu user add NAME" in (await user("list"))[1]
    assert await user("add", "Ola") == (0, "ola is added as administrator")
    token = (await user("tokens", "add", "ola", "fleet", "--role", "reader"))[1]

    hes = await start_bare(site)
    ola, jan = Client(site, "ola"), Client(site, "jan")
    ola.token = token
    assert (await ola.log_in()).status == 303
    assert (await ola.api("/account"))["role"] == "reader"
    assert (await user("tokens", "list"))[1].split()[4:7] == ["ola", "fleet", "reader"]
    assert (await user("tokens", "revoke", "ola", "fleet"))[0] == 0
    assert await user("tokens", "list", "--json") == (0, "[]")

    assert (await user("add", "jan", "--role", "operator"))[0] == 0
    for _ in range(5):
        await jan.log_in("wrong")
    listed = json.loads((await user("list", "--json"))[1])
    assert [(one["name"], one["sessions"], one["locked_seconds"] > 0) for one in listed] == [
        ("jan", 0, True),
        ("ola", 1, False),
    ]
    assert (await user("unlock", "jan"))[0] == 0
    assert (await jan.log_in()).status == 303
    assert (await user("logout", "jan"))[0] == 0
    assert (await jan.get("/account")).url.startswith("/login")

    assert (await user("password", "jan", typed="another good one"))[0] == 0
    assert (await jan.log_in("another good one")).status == 303
    assert [(await user(*order))[0] for order in (("role", "jan", "administrator"), ("remove", "ola"))] == [0, 0]
    audit = [text for _, text in await told(hes, 162) if "web user" in text]
    assert len(audit) == 9 and all(text.startswith("user ") for text in audit)


@pytest.mark.real_time
async def test_mistakes_are_named(user, tmp_path):
    await user("add", "ola")
    for arguments, typed, code, cause in [
        (("add", "jan"), PASSWORD, 1, "--role"),
        (("add", "OLA", "--role", "reader"), PASSWORD, 1, "there is a user ola already"),
        (("add", "j n", "--role", "reader"), PASSWORD, 1, "1 to 40"),
        (("password", "ola"), "short", 2, "10 to 128"),
        (("password", "ola"), "a" * 20, 2, "too easy"),
        (("password", "ola"), "two lines\nof text", 2, "one line"),
        (("password", "ola", "--password-file", tmp_path / "none"), "", 2, "none: cannot read it"),
        (("password", "jan"), PASSWORD, 1, "there is no user 'jan'"),
        (("remove", "ola"), "", 1, "last administrator"),
        (("tokens", "revoke", "ola", "x"), "", 1, "no token 'x'"),
    ]:
        result = await user(*arguments, typed=typed)
        assert (result[0], cause in result[1]) == (code, True), result


@pytest.mark.real_time
async def test_a_password_file_as_people_save_it(site, user):
    await start_bare(site)
    for n, content in enumerate(
        [codecs.BOM_UTF8 + f"{PASSWORD} \r\n\r\n".encode(), f"{PASSWORD}\r\n".encode("utf-16"), PASSWORD.encode()]
    ):
        (path := site.folder / "password.txt").write_bytes(content)
        assert (await user("add", f"u{n}", "--role", "reader", "--password-file", path, typed=""))[0] == 0
        assert (await Client(site, f"u{n}").log_in()).status == 303


async def findings(site):
    found = examine(settings.load(site.folder / "dcu.toml"), site.clock, mock.Mock(root=site.folder), quick=True)
    return [f"{level}: {text}" async for name, (level, text, _) in found if name in ("web UI", "rights")]


async def test_the_doctor_misses_an_administrator(site):
    recovery.configured(site.folder, HTTPS)
    assert (await findings(site))[1:] == ["warning: it has no administrator"]

    await start_bare(site, HTTPS)
    await log_in(site, "operator")
    assert (await findings(site))[-1] == "warning: it has no administrator"
    await log_in(site)
    found = await findings(site)
    assert [line[:3] for line in found] == ["ok:"] * 4
    assert str(site.daemon.web.address) in found[1] and site.daemon.web.parts.certificate.fingerprint in found[2]


async def test_users_tokens_and_the_certificate_are_in_a_backup(site):
    await start_bare(site, HTTPS)
    admin, fingerprint = await log_in(site), site.daemon.web.parts.certificate.fingerprint
    config, saved = site.folder / "dcu.toml", site.folder / "saved"
    with recovery.quick_derivation():
        assert backup.save(settings.load(config), saved, PASSWORD, site.clock.now()).warnings == []
    await site.stop_daemon()
    (site.folder / "state").rename(site.folder / "burnt")

    with saved.open("rb") as source:
        restore.restore(source, PASSWORD, config, "the test", site.clock.now())
    await start_bare(site, HTTPS)

    assert site.daemon.web.parts.certificate.fingerprint == fingerprint
    assert (site.folder / "state/web.pem").stat().st_mode & 0o777 == 0o600
    assert (await admin.log_in()).status == 303
    assert (await admin.api("/account"))["role"] == "administrator"
