"""Sharded parameters stay sharded."""

import json
import os
import subprocess
import sys

import pytest
import sharded_training_worker


@pytest.mark.parametrize("cases", ["two", pytest.param("all", marks=pytest.mark.slow)])
def test_updates_and_state_keep_their_placement_and_a_product_exchanges_only_sums(cases):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, sharded_training_worker.__file__, cases]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=900).stdout
    findings = json.loads(output.splitlines()[-1])
    assert len(findings) >= 2
    for case, found in findings.items():
        assert found["error"] < 1e-10 and found["kept"], case
        if case.startswith("ball"):
            assert found["local momentum"] == (64 + 2 * 64 * 64) / 4, case
        else:
            assert found["local momentum"] == 64 + 64 * 64 / 2 + 64 * 64 / 4, case
            assert found["largest exchange"] <= 64, case
            assert (found["largest exchange"] > 0) == case.endswith("jit"), case
