"""Building composite sets, and their oracles."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import rsfw_jax as rsfw
from rsfw_jax.testing import check_set

BALL, BOX, BUDGET = rsfw.Ball(0.7), rsfw.Bounds(0.0, 0.5), rsfw.LinearEquality(np.ones(4), 1.0)


class Opaque(rsfw.ConvexSet):
    contains = lmo = section_lmo = pull_inside = staticmethod(jnp.sum)


def test_the_operator_makes_one_flat_intersection():
    assert all(a is b for a, b in zip((BALL & BOX & BUDGET).sets, (BALL, BOX, BUDGET), strict=True))
    assert len((BALL & (BOX & BUDGET)).sets) == 3
    with pytest.raises(TypeError, match="unsupported operand"):
        BALL & 1.0


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: [BALL, BOX], TypeError, r"Intersection\(\*sets\)"),
        (lambda: rsfw.Intersection([BALL, BOX]), TypeError, "unpack it"),
        (rsfw.Intersection, ValueError, "at least one set"),
        (lambda: rsfw.Bounds(1.0, 0.0), ValueError, "lower exceeds upper"),
        (lambda: rsfw.Bounds(np.nan), ValueError, "lower of Bounds holds NaN"),
        (
            lambda: rsfw.Bounds([0, None, "1", 0]),
            TypeError,
            "lower must be an array of real numbers, not str",
        ),
        (lambda: rsfw.Bounds(np.zeros(3)), ValueError, r"lower of Bounds has shapes \(3,\)"),
        (lambda: rsfw.LinearEquality(np.ones((2, 4)), np.ones(3)), ValueError, "each of 2 rows"),
        (lambda: rsfw.LinearEquality(np.ones(4), np.inf), ValueError, "value holds NaN or infinity"),
        (lambda: rsfw.LinearInequality(np.ones(3), 1.0), ValueError, "matrix of LinearInequality has size 3"),
        (lambda: BOX & rsfw.Ball(1.0, np.zeros(3)), ValueError, "member Ball: center has size 3"),
        (lambda: BOX & Opaque(), TypeError, "Opaque is known only by its oracles"),
        (lambda: rsfw.Product({"w": BALL}), ValueError, "prefix of the variable's structure"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        rsfw.minimize(jnp.sum, np.zeros(4), make())


def test_bounds_are_broadcast_over_a_pytree_and_answer_in_closed_form():
    box = rsfw.Bounds({"w": np.array([0.0, -1.0]), "b": -np.inf}, 1.0)
    x = {"w": np.array([[-3.0, -3.0], [0.5, 3.0]]), "b": np.array(-7.0)}
    pulled = box.pull_inside(x)
    np.testing.assert_array_equal(pulled["w"], [[0, -1], [0.5, 1]])
    assert pulled["b"] == -7 and box.contains(pulled) and not box.contains(x)
    np.testing.assert_array_equal(box.lmo(x)["w"], [[1, 1], [0, -1]])
    with pytest.raises(ValueError, match="must be bounded"):
        box.lmo(x | {"b": np.array(1.0)})


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 2e-3), (np.float64, 1e-7)])
def test_a_section_that_is_the_whole_space_has_the_closed_form_vertex_from_any_vertex(dtype, accuracy):
    triangle = rsfw.Bounds(0.0) & rsfw.LinearInequality([1.0, 2.0], 1.0)
    corners, powers = np.array([[0, 0], [1, 0], [0, 0.5]]), np.repeat([1.5, 2, 3], 200)[:, None]

    def vertices(g):
        curved = -np.sign(g[:, :2]) * np.abs(g[:, :2]) ** (1 / (powers - 1))
        curved /= np.sum(np.abs(curved) ** powers, axis=1, keepdims=True) ** (1 / powers)
        return np.c_[curved, corners[np.argmin(g[:, 2:] @ corners.T, axis=1)]]

    def lowest(p, x, g):
        region = rsfw.Product((rsfw.LpBall(p, 1.0), triangle))
        return jnp.concatenate(region.section_lmo((x[:2], x[2:]), (g[:2], g[2:]), jnp.eye(4)))

    gradients, others = np.random.default_rng(0).normal(size=(2, len(powers), 4))
    found = jax.vmap(lowest)(*(each.astype(dtype) for each in (powers[:, 0], vertices(others), gradients)))
    np.testing.assert_allclose(np.sum(gradients * (found - vertices(gradients)), axis=1), 0, atol=accuracy)


def test_membership_allows_for_rounding_and_no_more():
    region = BALL & BOX & rsfw.LinearEquality(scipy.sparse.csr_array(np.ones((1, 4))), 1.0)
    assert region.contains(np.array([0.1, 0.2, 0.3, 0.4]))
    for outside in (
        [0.1, 0.2, 0.3, 0.4 + 1e-12],
        [-1e-12, 0.3, 0.3, 0.4 + 1e-12],
        [0.5, 0.5, 0, 0],
        [np.nan] * 4,
    ):
        assert not region.contains(np.array(outside))


@pytest.mark.slow
def test_pull_inside_is_the_projection_and_names_members_in_conflict():
    region = BALL & BOX & BUDGET
    for point in np.random.default_rng(0).normal(size=(6, 4)) * np.logspace(-1, 2, 6)[:, None]:
        x = cp.Variable(4)
        limits = [cp.norm(x) <= 0.7, x >= 0, x <= 0.5, cp.sum(x) == 1]
        distance, pulled = (
            cp.Problem(cp.Minimize(cp.norm(x - point)), limits).solve(),
            region.pull_inside(point),
        )
        assert region.contains(pulled) and np.linalg.norm(pulled - point) <= (1 + 1e-3) * distance
        np.testing.assert_array_equal(region.pull_inside(pulled), pulled)
    with pytest.raises(ValueError, match=r"empty.*member 0 \(Ball\) and member 2 \(LinearEquality\)"):
        (rsfw.Ball(0.4) & BOX & BUDGET).pull_inside(np.zeros(4))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "region",
    [
        BALL & BOX & BUDGET,
        rsfw.Product(
            {"a": rsfw.LpBall(3, 1.0), "b": rsfw.Bounds(0.0) & rsfw.LinearInequality([1.0, 2.0], 1.0)}
        ),
    ],
    ids=["intersection", "product"],
)
def test_the_contract_of_a_set_holds(region, dtype):
    check_set(region, {"a": np.full(2, 0.25, dtype), "b": np.full(2, 0.25, dtype)})


@pytest.mark.parametrize("large", [1e5, 1e9])
def test_each_equality_is_held_to_its_own_scale(large):
    blocks = np.kron(np.eye(2), np.ones(25))
    rows, sides = np.r_[blocks, np.ones((1, 50))], [large, 1.0, large + 1]
    for region in (rsfw.LinearEquality(blocks, sides[:2]), rsfw.LinearEquality(rows, sides)):
        for total, is_inside in ((1.0, True), (1.001, False)):
            assert region.contains(np.repeat([large, total], 25).astype(np.float32) / 25) == is_inside
