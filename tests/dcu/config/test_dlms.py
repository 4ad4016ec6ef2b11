import pytest

from dcu.config.toml import ConfigError
from tests.support.config import load


def test_an_empty_section_serves_this_machine_only(tmp_path):
    dlms = load(tmp_path, 'state_dir = "state"\n[dlms]').dlms
    assert (str(dlms.remote.listen), dlms.local, dlms.idle_timeout) == ("127.0.0.1:4059", None, 180)
    assert all(network.is_loopback for network in dlms.remote.allow)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('idle_timeout = "1d"', "dlms.idle_timeout: must be from 10s to 65535s"),
        ("[dlms.local]", "dlms.local.listen: missing"),
        ('[dlms.local]\nlisten = "127.0.0.1"', "the same as dlms.listen"),
        ('encryption_key = "00"', "dlms.encryption_key: unknown setting"),
    ],
)
def test_a_mistake_is_named(tmp_path, lines, cause):
    with pytest.raises(ConfigError, match=cause):
        load(tmp_path, f'state_dir = "state"\n[dlms]\n{lines}')
