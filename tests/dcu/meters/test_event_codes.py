import pytest

from dcu.config import settings
from dcu.config.toml import ConfigError
from dcu.dlms.obis import Obis
from dcu.lab.substation import FAMILIES
from dcu.meters.families import Families

STANDARD = Obis(0, 0, 99, 98, 0)


def families(folder, events=""):
    (folder / "own").mkdir()
    (folder / "own/acme.toml").write_text(f"[clients]\nmanagement = {{ address = 1 }}\n{events}")
    (folder / "dcu.toml").write_text('state_dir = "state"\n[modem]\nkind = "none"\n[meters]\nfamilies_dir = "own"')
    return Families(settings.load(folder / "dcu.toml")).by_name


def test_every_collected_log_of_idis_and_spodes_has_a_name_and_each_simulated_event_a_meaning(tmp_path):
    known = families(tmp_path)
    for name in ("idis", "spodes"):
        assert all(known[name].logs[obis].name for obis in known[name].profiles.by_kind["events"])
    for name in ("energa", "idis", "spodes"):
        for log, code in FAMILIES[name][0].event_codes.values():
            assert known[name].logs[STANDARD._replace(e=log)].meanings[code]


def test_a_family_adds_its_own_codes_to_those_of_another(tmp_path):
    log = families(tmp_path, '[events]\nlike = "idis"\n[events."0-0:99.98.0"]\n2 = "Up"\n201 = "Ours"')["acme"].logs
    assert [log[STANDARD].name, *map(log[STANDARD].meanings.get, (1, 2, 201))] == [
        "Standard",
        "Power lost",
        "Up",
        "Ours",
    ]


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ('[events]\nlike = "idiss"', "events.like.*did you mean idis"),
        ('[events.standard]\n1 = "x"', "events.standard.*not an OBIS code"),
        ('[events."0-0:99.98.0"]\none = "x"', "one: write a code and its meaning"),
        ('[events."0-0:99.98.0"]\n1 = 2', "1: must be text"),
    ],
)
def test_a_mistake_is_named(tmp_path, events, words):
    with pytest.raises(ConfigError, match=words):
        families(tmp_path, events)
