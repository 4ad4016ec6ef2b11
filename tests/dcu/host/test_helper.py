"""The root helper's process and socket. No verb but ping reaches the machine here."""

import asyncio
import json
import os
import socket
import sys

import pytest

from dcu import __version__
from dcu.host.root import helper_socket
from dcu.host.root.helper_socket import HelperClient
from dcu.host.root.machine import Machine
from dcu.host.system import Refused
from tests.support.processes import BIN, run, started


class Echo:
    async def call(self, verb, *arguments):
        if verb == "no":
            raise Refused("not today")
        return [verb, *arguments]


@pytest.fixture
async def served(tmp_path):
    """The socket's path, and the users who may call."""
    allowed = {os.geteuid()}
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "h.sock"))
        listener.listen()
        task = asyncio.create_task(helper_socket.serve(listener, Echo(), allowed.__contains__))
        yield tmp_path / "h.sock", allowed
        task.cancel()
        await asyncio.wait([task])


async def test_results_and_refusals_reach_the_caller(served):
    path, allowed = served
    assert await HelperClient(path).call("say", 1, ["a"]) == ["say", 1, ["a"]]
    with pytest.raises(Refused, match="not today"):
        await HelperClient(path).call("no")
    with pytest.raises(Refused, match="cannot be reached"):
        await HelperClient(path.with_name("other")).call("say")
    allowed.clear()
    with pytest.raises(Refused, match="does not serve user"):
        await HelperClient(path).call("say")


@pytest.mark.parametrize(
    "request_",
    [
        b"",
        b"\xff\n",
        b"{}\n",
        b"[]\n",
        b"[1]\n",
        b'"say"\n',
        b"[" * 9000 + b"\n",
        b'["say", "' + b"x" * 17000 + b'"]\n',
    ],
    ids=range(8),
)
async def test_a_request_that_is_malformed_too_long_or_never_comes_is_declined(served, request_):
    reader, writer = await asyncio.open_unix_connection(served[0])
    writer.write(request_)
    assert "one line of JSON" in json.loads(await reader.read())["declined"]
    writer.close()
    assert await HelperClient(served[0]).call("say") == ["say"]


@pytest.mark.real_time
async def test_it_serves_the_socket_that_systemd_passes_and_only_pings_unless_turned_on(tmp_path):
    (tmp_path / "dcu.toml").write_text('[dcsap]\nmistake = 1\n[host]\nmode = "sandbox"\nsocket = "unused"')
    activate = "import os, sys; os.dup2(0, 3); os.environ['LISTEN_PID'] = str(os.getpid()); os.execv(sys.argv[1], sys.argv[1:])"  # noqa: E501
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "h.sock"))
        listener.listen()
        command = sys.executable, "-c", activate, BIN / "dcu", "helper", "--config", tmp_path / "dcu.toml"
        with started(*command, stdin=listener, env=os.environ | {"LISTEN_FDS": "1"}):
            helper = HelperClient(tmp_path / "h.sock")
            assert await helper.call("ping") == __version__
            with pytest.raises(Refused, match="no verb 'sh'"):
                await helper.call("sh")
    assert (tmp_path / "h.sock").is_socket()


def test_it_does_not_start_on_a_configuration_that_others_can_write(tmp_path):
    (tmp_path / "dcu.toml").write_text('[host]\nsocket = "h.sock"')
    (tmp_path / "dcu.toml").chmod(0o664)
    result = run("helper", "--config", tmp_path / "dcu.toml")
    assert (result.returncode, "others than root can change it" in result.stderr) == (2, True)


@pytest.mark.real_time
async def test_commands_run_without_a_shell_and_say_why_they_failed():
    assert await Machine().run("echo", "$HOME; *") == "$HOME; *\n"
    with pytest.raises(Refused, match=r"cat failed: .*No such file"):
        await Machine().run("cat", "/no/such/file")
    with pytest.raises(Refused, match="cannot run no-such-program"):
        await Machine().run("no-such-program")
