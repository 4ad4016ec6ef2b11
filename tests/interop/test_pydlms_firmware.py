"""An update of a meter that we did not write: the simulator of pydlms, over TCP."""

import random

import pytest
from pydlms import simulator

from tests.support.processes import BIN, eventually, run, started

NAME = "PYD1000000000001"
CONFIGURATION = (
    'state_dir = "state"\n[dcsap]\nlisten = "127.0.0.1:0"\n[[wired]]\nurl = "tcp://127.0.0.1:{}"\nclient = 16\n'
)


@pytest.fixture
def meter():
    example = simulator.example_meter()
    server = simulator.serve(example)
    yield example, server.server_address[1]
    server.shutdown()
    server.server_close()


@pytest.mark.slow
def test_a_unicast_update_with_a_lost_block_and_one_that_is_refused(tmp_path, meter):
    (example, port), config, image = meter, tmp_path / "dcu.toml", random.Random(0).randbytes(2000)
    config.write_text(CONFIGURATION.format(port))
    (tmp_path / "fw.bin").write_bytes(image)
    start = "firmware", "start", "--config", config, tmp_path / "fw.bin", NAME

    with started(BIN / "dcu", "serve", "--config", config) as daemon:
        dcsap_port = daemon.port_when_ready()
        eventually(lambda: NAME in run("meters", "--port", dcsap_port).stdout)
        simulator.ImageTransferTarget(fail_verify=True).install(example)
        refused = run(*start, "--watch")
        target = simulator.ImageTransferTarget(drop_blocks=[7], verify_steps=1).install(example)
        taken = run(*start, "--watch")

    assert (refused.returncode, "the image failed the meter's verification" in refused.stdout) == (1, True)
    assert taken.returncode == 0, taken.stdout
    assert (target.image(), target.activated) == (image, True)
    assert [number for number in target.received if number == 7 or target.received.count(number) > 1] == [7]
