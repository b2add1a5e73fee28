"""One set in many forms, and sets that are no convex body."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import LAPLACIAN, N, bowl, bowl_args, project_on_box, rotation
from jax.tree_util import Partial

import rsfw_jax as rsfw

E1, RAMP = np.eye(N)[0], np.arange(1.0, N + 1)


def test_bad_lanes_fail_alone():
    @jax.jit
    @jax.vmap
    def lanes(x0, metric, radius, target):
        return rsfw.minimize(
            bowl, x0, rsfw.Ellipsoid(metric, radius), args=(jnp.eye(N), target, jnp.zeros(N))
        )

    good, basis = (np.zeros(N), np.eye(N), 1.0, 3 * E1), rotation(np.random.default_rng(0))
    faults = [
        (0, np.zeros(N), "SUCCESS"),
        (0, 2 * E1, "INFEASIBLE_START"),
        (1, basis * (RAMP - 2.5) @ basis.T, "INVALID_SET"),
        (1, basis * (RAMP - 1) @ basis.T, "INVALID_SET"),
        (1, np.eye(N) + np.tri(N).T / 10, "INVALID_SET"),
        (1, np.nan * np.eye(N), "INVALID_SET"),
        (2, -1.0, "INVALID_SET"),
        (2, 0.0, "INVALID_SET"),
        (3, np.nan * E1, "NONFINITE"),
    ]
    inputs = [[fault if place == index else good[index] for place, fault, _ in faults] for index in range(4)]
    solutions = lanes(*map(np.array, inputs))
    assert solutions.status.name == [name for *_, name in faults]
    assert solutions.success.tolist() == [True] + [False] * 8
    assert np.isfinite(solutions.x).all()
    np.testing.assert_allclose(solutions.x[0], E1, atol=1e-12)


def product(matrix, vector):
    return matrix @ vector


def quadratic_form(matrix, vector):
    return vector @ matrix @ vector


FORMS = {
    "diagonal": lambda matrix, radius: rsfw.Ellipsoid(np.diag(matrix), radius),
    "dense": rsfw.Ellipsoid,
    "sparse": lambda matrix, radius: rsfw.Ellipsoid(scipy.sparse.csr_array(matrix), radius),
    "function": lambda matrix, radius: rsfw.Ellipsoid(Partial(product, matrix), radius),
    "sublevel": lambda matrix, radius: rsfw.SublevelSet(Partial(quadratic_form, matrix), radius**2),
}


def forms():
    for name in FORMS:
        yield name, "float32", "eager"
        yield pytest.param((name, "float64", "vmap"), marks=pytest.mark.slow)


@pytest.fixture(params=list(forms()), ids="-".join)
def form(request):
    name, dtype, mode = request.param

    def solve(matrix, radius):
        def one(radius):
            constraint = FORMS[name](matrix.astype(dtype), radius)
            return rsfw.minimize(
                bowl, np.zeros(N, dtype), constraint, args=bowl_args(dtype, 0.0, linear=RAMP)
            )

        if mode == "eager":
            return one(radius)
        return jax.tree.map(lambda leaf: leaf[0], jax.vmap(one)(np.array([radius, 2 * radius], dtype)))

    return solve


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("diagonal", [np.ones(N), np.geomspace(1, 1e4, N)], ids=["ball", "thin"])
def test_one_set_in_every_form_has_one_optimum(form, diagonal, scale):
    solution, optimum = (
        form(scale * np.diag(diagonal), 2 * scale**0.5),
        -2 * np.sqrt(RAMP @ (RAMP / diagonal)),
    )
    assert solution.success, str(solution.status)
    assert 1e-5 * optimum <= solution.value - optimum <= solution.gap


@pytest.mark.parametrize("lowest", [0.0, -1.0], ids=["singular", "indefinite"])
def test_a_metric_that_leaves_the_set_unbounded_is_no_success(form, lowest):
    try:
        solution = form(np.diag(np.where(E1, lowest, RAMP)), 1.0)
    except ValueError as error:
        message = str(error)
    else:
        assert not solution.success
        assert np.isfinite(solution.x).all()
        message = str(solution.status)
    assert "bounded" in message or "positive definite" in message


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["dense", "function"])
def test_a_rotated_singular_metric_is_no_success(name, dtype):
    generator = np.random.default_rng(1)
    for _ in range(60):
        basis = rotation(generator)
        metric = basis * np.r_[0, generator.uniform(1, 10, N - 1)] @ basis.T
        constraint = FORMS[name](metric.astype(dtype), 1.0)
        args = bowl_args(dtype, 0.0, linear=generator.normal(size=N))
        try:
            status = rsfw.minimize(bowl, np.zeros(N, dtype), constraint, args=args).status
        except ValueError as error:
            assert "metric" in str(error) and "positive definite" in str(error)
        else:
            assert status != rsfw.Status.SUCCESS


@pytest.mark.parametrize("level", [-1.0, 0.0])
def test_a_sublevel_set_without_interior_is_refused(level):
    constraint = rsfw.SublevelSet(Partial(quadratic_form, np.eye(N, dtype=np.float32)), level)
    with pytest.raises(ValueError, match="points strictly inside"):
        rsfw.minimize(bowl, np.zeros(N, np.float32), constraint, args=bowl_args(np.float32))


def test_a_sparse_metric_that_is_not_symmetric_is_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        rsfw.Ellipsoid(scipy.sparse.csr_array(np.tri(N)))


@pytest.mark.parametrize(
    "given_as",
    [
        scipy.sparse.csr_array,
        np.asarray,
        pytest.param(lambda matrix: Partial(product, matrix), marks=pytest.mark.slow),
    ],
    ids=["sparse", "dense", "function"],
)
def test_a_laplacian_must_be_symmetric_and_semidefinite(given_as):
    def vertex(laplacian):
        return rsfw.GraphEnergy(given_as(laplacian), 1e-9, 1.0, 1.0, 2.0).lmo(np.ones(N, np.float32))

    ring = 2 * np.eye(N) - np.roll(np.eye(N), 1, 0) - np.roll(np.eye(N), -1, 0)
    np.testing.assert_allclose(vertex(ring), -1, atol=1e-3)
    # The first passes every test of a 2 × 2 minor.
    for laplacian in (LAPLACIAN.toarray() - np.eye(N) / 2, -ring, ring + np.tri(N) / 10):
        with pytest.raises(ValueError, match=r"semidefinite|not symmetric"):
            vertex(laplacian)


def test_an_oracle_that_maximises_gives_no_certificate():
    backwards = rsfw.ParallelBody(project_on_box, jnp.sign, 0.1)
    options = {"args": bowl_args(np.float64, target=RAMP), "sections": rsfw.Full()}
    assert rsfw.minimize(bowl, np.zeros(N), backwards, **options).status == rsfw.Status.UNCERTIFIED
