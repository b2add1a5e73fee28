"""Checkpoints that release 0.2 left half done open, finish and continue, whatever method now solves them."""

import shutil

import cvxpy as cp
import jax
import numpy as np
import pytest
from places import SAMPLES
from stored_runs import AXES, CAP, RADIUS, TARGET, WEIGHTS, stored_sweep

pytestmark = pytest.mark.filterwarnings("ignore:The solver's state")

CONSTRAINTS = {
    "ellipsoid": lambda x: [AXES @ cp.square(x) <= 1],
    "composite": lambda x: [x >= 0, x <= CAP, cp.sum(x) == 1, cp.norm(x) <= RADIUS],
}


def optimum(name):
    x = cp.Variable(len(TARGET))
    problem = cp.Problem(cp.Minimize(WEIGHTS @ cp.square(x - TARGET)), CONSTRAINTS[name](x))
    return problem.solve(solver="CLARABEL")


def assert_truthful(name, runs):
    """Each lane is feasible, its value is f there, and its gap bounds its error."""
    for x in np.asarray(runs.x):
        assert max(np.max(each.violation()) for each in CONSTRAINTS[name](cp.Constant(x))) < 1e-12
    np.testing.assert_allclose(runs.value, (np.asarray(runs.x) - TARGET) ** 2 @ WEIGHTS, rtol=1e-12)
    assert np.all(runs.value - runs.gap <= optimum(name) + 1e-6)


@pytest.fixture(scope="module", params=["ellipsoid", pytest.param("composite", marks=pytest.mark.slow)])
def resumed(request, tmp_path_factory):
    """The stored folders must never be regenerated."""
    name = request.param
    folder = shutil.copytree(SAMPLES / f"checkpoint_0_2_{name}", tmp_path_factory.mktemp(name) / "copy")
    return name, folder, stored_sweep(name, checkpoint=folder)


def test_the_stored_lanes_come_back_whole(resumed):
    name, _, runs = resumed
    found = {field: getattr(runs, field) for field in ("value", "gap", "success", "num_steps")}
    found |= {"x/0": runs.x, "status": runs.status.code}
    found |= {f"history/{field}": curve for field, curve in runs.history._asdict().items()}
    multipliers = ["multiplier", "multiplier/1", "multiplier/2"][: 3 if name == "composite" else 1]
    found |= dict(zip(multipliers, jax.tree.leaves(runs.multiplier), strict=True))
    with np.load(SAMPLES / f"checkpoint_0_2_{name}" / "lanes-000000.npz") as stored:
        for field, array in found.items():
            np.testing.assert_array_equal(array[:2], stored[field], err_msg=field, strict=True)
    assert runs.status.name[:2] == ["MAX_STEPS"] * 2


def test_the_missing_lanes_are_solved_and_stored(resumed):
    name, folder, runs = resumed
    assert_truthful(name, runs)
    assert np.all(runs.num_steps > 0)
    with np.load(folder / "lanes-000002.npz") as stored:
        np.testing.assert_array_equal(runs.x[2:], stored["x/0"])


def test_the_stored_state_continues_to_the_optimum(resumed):
    name, _, runs = resumed
    onwards = stored_sweep(name, state=runs.state, history=False, max_steps=5000, rtol=1e-6)
    assert onwards.success.all()
    assert np.all(onwards.num_steps[:2] > runs.num_steps[:2])
    assert_truthful(name, onwards)
    np.testing.assert_allclose(onwards.value, optimum(name), rtol=1e-5)
