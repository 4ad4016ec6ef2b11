import pytest

from dcu.config import settings
from dcu.config.collection import DEFAULT_TASKS, entry_of
from dcu.config.toml import ConfigError


def load(folder, text):
    (folder / "dcu.toml").write_text(f'state_dir = "state"\n{text}')
    return settings.load(folder / "dcu.toml")


def test_it_is_off_unless_configured_and_the_port_has_a_default(tmp_path):
    assert load(tmp_path, "").delivery is None
    assert load(tmp_path, '[delivery]\nto = " LocalHost "').delivery.to == ("localhost", 4059)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("", "delivery.to: missing"),
        ('to = "tcp://localhost"', "HOST:PORT"),
        ('to = "localhost:0"', "cannot be 0"),
        ('to = "0.0.0.0"', "not the address of one machine"),
        ('to = "127.0.0.300"', "not an IP address"),
        ('to = "localhost"\nmax_pdu = 100', "from 256"),
        ('to = "localhost"\ntimeout = "1s"', 'from "5s"'),
        ('to = "localhost"\nalarms = ["tampre"]', "did you mean tamper"),
        ('to = "localhost"\n[[tasks]]\nname = "a"\nwhat = "load"\nevery = "day"\ndeliver = "no"', "true or false"),
    ],
)
def test_a_mistake_names_its_cause(tmp_path, lines, words):
    with pytest.raises(ConfigError, match=words):
        load(tmp_path, f"[delivery]\n{lines}")


def test_a_task_is_stored_as_before_there_was_delivery():
    """Or the changes that an earlier version has stored would count as outdated by the file."""
    assert list(entry_of(DEFAULT_TASKS[0])) == ["name", "what", "every", "start", "meters", "window", "priority"]
