import re
from dataclasses import replace

import pytest

from dcu.config import settings, toml
from dcu.config.toml import ConfigError
from dcu.meters.families import Families
from tests.support.config import load

WHOLE = """state_dir = "stan-żółw"

[dcsap]
listen = "127.0.0.1:16000"

[web]
listen = "127.0.0.1:8443"

[modem]
kind = "none"                   # or "prime"

[[wired]]
url = "tcp://127.0.0.1:4059"
client = 17
password = "hunter22"
"""
TASK = '[[tasks]]\nname = "mine"\nwhat = "load"\nevery = "6h"\n[web]'


def test_a_whole_file(tmp_path):
    loaded = load(tmp_path, WHOLE)
    assert (loaded.state_dir, loaded.modem) == (tmp_path / "stan-żółw", None)
    assert loaded.wired == (settings.WiredSettings(("127.0.0.1", 4059), 1, 17, b"hunter22"),)
    assert "hunter22" not in repr(loaded)


def test_the_example_shows_the_defaults_and_its_commented_lines_are_valid(tmp_path):
    example = toml.shipped("dcu.toml").read_text()
    assert load(tmp_path, example) == load(tmp_path, 'state_dir = "state"')
    (tmp_path / "families").mkdir()
    uncommented = re.sub(r"(?m)^# (?=\[|\w+ = )", "", example)
    assert len(load(tmp_path, uncommented).wired) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_how_the_file_was_saved_changes_nothing(tmp_path, encoding, line_end):
    assert load(tmp_path, WHOLE.replace("\n", line_end).encode(encoding)) == load(tmp_path, WHOLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('state_dir = "stan-żółw"', "", 'state_dir: missing; add a line such as state_dir = "state"'),
        ("[dcsap]", "[dscap]", "dscap: unknown setting here; did you mean dcsap?"),
        ('listen = "127.0.0.1:16', 'lisen = "127.0.0.1:16', "dcsap.lisen: unknown setting here; did you mean listen?"),
        ('"127.0.0.1:16000"', "16000", "dcsap.listen: must be text in quotes, not a whole number"),
        ('"127.0.0.1:16000"', '"16000"', "dcsap.listen: write it as HOST:PORT"),
        ("16000", "160000", "dcsap.listen: write it as HOST:PORT"),
        ("16000", "70000", "dcsap.listen: the port must be at most 65535"),
        ("[web]", 'allow = ["10.0.0.300"]\n[web]', "dcsap.allow: '10.0.0.300' is not an IP address or network"),
        ('"none"', '"prim"', "modem.kind: 'prim' is not known; did you mean prime?"),
        ('"none"', '"prime"', 'modem.port: missing; add a line such as port = "/dev/ttyS1"'),
        ('kind = "none"', 'port = "/dev/ttyS1"', 'modem.kind: missing; add a line such as kind = "prime"'),
        ('"none"', "none", 'line 10, kind: invalid value: write key = "text"'),
        ("[[wired]]", "[wired]", "wired: write [[wired]], in double brackets"),
        ("tcp://", "", "wired[1].url: write it as tcp://HOST:PORT"),
        ("tcp://", "tcp://me:hunter22@", "wired[1].url: must not hold a user or password"),
        ("17", "true", "wired[1].client: must be a whole number without quotes, not true or false"),
        ("17", "0", "wired[1].client: must be from 1 to 65535, not 0"),
        ("client = 17", 'family = "energia"', "wired[1].family: no family 'energia'; did you mean energa?"),
        ("client = 17", 'url = "tcp://127.0.0.1"', "line 14, url: cannot overwrite a value: it is given twice"),
        (
            "client = 17",
            '[[wired]]\nurl = "TCP://127.0.0.1/"',
            "wired[2].url: an earlier [[wired]] block names the same",
        ),
        ('"hunter22"', "“hunter22”", "line 15, password: invalid value: use straight quotes"),
        ('"hunter22"', '"hunter22\\q"', "line 15, password: unescaped"),
        ('"hunter22"', "22", "wired[1].password: must be text in quotes"),
        (
            "[dcsap]",
            'timezone = "Warsaw"\n[dcsap]',
            "timezone: 'Warsaw' is not a time zone; write it like Europe/Warsaw",
        ),
        ("[web]", '[meters.passwords]\nenerga = "hunter22{serial}"\n[web]', "meters.passwords.energa: only {name}"),
        ("[web]", '[retention]\nload = "13m"\n[web]', 'retention.load: must be at least "1d"; for months write "13mo"'),
        ("[web]", '[clock]\nreport_above = "10s"\n[web]', "clock.report_above: must not be less than correct_above"),
        ("[web]", TASK.replace('"load"', '"lood"'), "tasks[1].what: 'lood' is neither an OBIS code nor a kind"),
        ("[web]", TASK.replace('"6h"', '"weekly"'), 'tasks[1].every: write "once", "day", "month", or an interval'),
        ("[web]", TASK.replace('"6h"', '"10s"'), 'tasks[1].every: the shortest interval is "1m"'),
        ("[web]", TASK.replace("[web]", 'start = "01/02/2026"\n[web]'), "tasks[1].start: write a date and a time"),
        ("[web]", TASK.replace("[web]", TASK), "tasks[2].name: an earlier task is called 'mine' too"),
        ("[web]", '[meters]\nfamilies_dir = "nowhere"\n[web]', "meters.families_dir: "),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(ConfigError) as error:
        load(tmp_path, WHOLE.replace(old, new, 1))
    assert str(error.value).startswith(f"{tmp_path / 'dcu.toml'}: {message}")
    assert "hunter22" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WHOLE.encode("cp1250"), "line 1 is not UTF-8; save the file as UTF-8"),
        (b"a = " + b"[" * 100_000, "nested too deep"),
        (b"#" * 2_000_000, "larger than"),
    ],
    ids=["code page", "deep", "huge"],
)
def test_files_that_cannot_be_read(tmp_path, content, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, content)


def test_an_own_family_is_matched_first_and_its_mistakes_name_its_file(tmp_path):
    loaded = replace(load(tmp_path, WHOLE), families_dir=tmp_path / "own")
    loaded.families_dir.mkdir()
    family = loaded.families_dir / "acme.toml"
    family.write_text("match = 'ACM.*'\r\n[clients]\r\nmanagement = { address = 17 }\r\n", "utf-8-sig")
    names = [b"ACM2030000001", b"SAG2030000001", b"SAG203000000", b"EMR2030000001"]
    assert [Families(loaded).of(name).name for name in names] == ["acme", "energa", "generic", "spodes"]

    family.write_text("match = 'ACM('\n[clients]\nmanagement = { address = 17 }\n")
    with pytest.raises(ConfigError, match=r"acme\.toml: match: not a regular expression"):
        Families(loaded)
