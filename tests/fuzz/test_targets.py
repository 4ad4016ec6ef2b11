"""Each fuzz target without the fuzzer, so that none rots and no finding returns."""

import pytest

from tests.fuzz import inputs


@pytest.mark.parametrize("name", inputs.TARGETS)
def test_a_target_keeps_its_contract_on_its_seeds_and_findings(name):
    target = inputs.target(name)
    with inputs.kept_open:
        for path in inputs.findings(name):
            print(path.name)
            target.check(path.read_bytes())
        taken = [seed for seed in (b"", *target.seeds()) if target.check(seed)]
    assert taken, "no seed gets through the parser"
