"""What dcu check-config says of the machine's settings."""

from pathlib import Path

from dcu.cli.main import main

PACKAGED = Path(__file__).parents[3] / "packaging/dcu.toml"


def shown(path, capsys):
    assert main(["check-config", str(path)]) == 0
    return {line[2:12].strip(): line[12:] for line in capsys.readouterr().out.splitlines()}


def test_the_packaged_file_names_no_time_server_and_no_interface(capsys):
    lines = shown(PACKAGED, capsys)

    assert lines["host"] == "by the root helper on /run/dcu-gateway-helper.sock"
    assert lines["network"] == "left alone"
    assert lines["NTP"].startswith("none")


def test_each_setting_is_shown(tmp_path, capsys):
    path = tmp_path / "dcu.toml"
    more = """wan = "eth0"
ntp_servers = ["192.0.2.7"]
inputs.top = { device = "/dev/gpiochip0", line = 4, inverted = true }
[update]
allow_older = true
ca = "ca.pem"
[firmware]
max_megabytes = 2
"""
    path.write_text(PACKAGED.read_text() + more)

    lines = shown(path, capsys)

    assert lines["network"] == "WAN on eth0; a change is undone after 600 s"
    assert lines["NTP"].startswith("192.0.2.7")
    assert lines["input"] == "top: line 4 of /dev/gpiochip0, inverted"
    assert lines["update"].endswith(f"older versions too, up to 32 MiB, HTTPS by {tmp_path}/ca.pem")
    assert lines["signed by"] == f"{tmp_path}/update-keys"
    assert lines["firmware"].startswith("up to 2 MiB")

    path.write_text('state_dir = "state"')
    assert shown(path, capsys)["host"].startswith("off")
