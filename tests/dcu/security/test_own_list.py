import pytest

from dcu.cli.main import main
from dcu.security import own_list
from dcu.security.credentials import Role, Secret
from dcu.security.key_list import KeyListError

KEY = "0f" * 16


def test_a_name_is_optional_and_management_is_the_default():
    expected = {(Role.MANAGEMENT, Secret.MASTER): bytes.fromhex(KEY), (Role.READING, Secret.MASTER): bytes(16)}
    assert own_list.read(f"role,KEK\n,{KEY}\nReader,{'0' * 32}".encode()) == expected
    assert own_list.read(f"name;client;master key\nDCU1;;{KEY}\ndcu1;reading;{'0' * 32}".encode()) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"meter,ek\nA,{KEY}\nB,{KEY}", "keys of several devices"),
        (f"role,ek\nfirmware,{KEY}", "row 2, role: must be management or reading"),
        (f"ek,password\n{KEY},secret", "only HLS-GMAC"),
        (f"ek,policy\n{KEY},none", "only HLS-GMAC"),
        (f"ek\n{KEY}\n{'0' * 32}", "row 3 is for the same role as row 2"),
        (f"ek\n{KEY[:-1]}", "must be 32 hex digits, not 31"),
        (KEY, "such as: role, encryption key"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(text, cause):
    with pytest.raises(KeyListError, match=cause):
        own_list.read(text.encode())


def test_the_commands_say_what_is_lacking(tmp_path, capsys):
    config, keys = tmp_path / "dcu.toml", tmp_path / "keys.csv"
    config.write_text('state_dir = "state"\n[dlms]')

    def dcu(*arguments):
        main([*map(str, arguments), "--config", str(config)])
        return "".join(capsys.readouterr())

    assert "no encryption key and no authentication key for management" in dcu("doctor", "--quick")
    assert "stopped: the concentrator has no encryption key" in dcu("keys", "status")
    keys.write_text(f"role,ek,ak\nmanagement,{KEY},{KEY}\nreader,{KEY},{KEY}")
    assert "the reader needs an encryption key of its own" in dcu("keys", "import", "--own", keys)
    keys.write_text(f"ek,ak\n{KEY},{KEY}")
    assert "stored: 2" in dcu("keys", "import", "--own", keys)
    assert "the concentrator has no master key" in dcu("doctor", "--quick")
    assert "ready" in dcu("keys", "status")
