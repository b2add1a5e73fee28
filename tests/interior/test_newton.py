"""The linear algebra and the enclosing box, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from rsfw_jax.interior.enclosure import enclosing_box
from rsfw_jax.interior.equalities import row_space
from rsfw_jax.interior.newton import NewtonSystem, inverse_root
from rsfw_jax.interior.preconditioning import stand_in
from rsfw_jax.interior.system import System

N = 7


@pytest.mark.parametrize(("is_dense", "count"), [(True, 5), (False, 2)])
def test_newtons_system_is_solved_with_stiff_entries_a_fixed_one_and_an_equality(is_dense, count):
    random = np.random.default_rng(0)
    factor, rows, force = random.normal(size=(3, N)), random.normal(size=(count, N)), random.normal(size=N)
    stiffness, give = np.logspace(-2, 8, N), np.r_[0, np.logspace(-3, 3, count - 1)]

    @jax.jit
    def solve():
        hessian, product = stand_in(lambda vector: factor @ vector @ factor, jnp.ones(N), is_dense)
        newton = NewtonSystem.of(inverse_root(hessian, stiffness, np.arange(N) == 0), jnp.asarray(rows), give)
        return newton.solve(
            lambda vector: product(vector) + stiffness * vector,
            force,
            lambda now, first, _: now <= 1e-26 * first,
            99,
        )

    matrix = np.block([[factor.T @ factor + np.diag(stiffness), rows.T], [rows, -np.diag(give**2)]])
    expected, found = np.linalg.solve(matrix[1:, 1:], np.r_[force[1:], np.zeros(count)]), solve()
    np.testing.assert_allclose(
        np.r_[found.step, found.multipliers], np.r_[0, expected], rtol=1e-7, atol=1e-14
    )


def test_of_dependent_rows_the_one_with_the_largest_terms_is_left_out():
    rows = np.array([[1.0, 1, 0], [0, 0, 0], [0, 1, 1], [1, 0, -1]]) * [1e-6, 1, 1e6]
    space = jax.jit(row_space)(rows, np.array([1.0, 0, 1e9, 1]))
    np.testing.assert_array_equal(space.is_independent, [True, False, False, True])
    np.testing.assert_allclose(rows @ space.tangential(np.array([1e6, 2, 3e-6])), 0, atol=1e-14)


def test_the_enclosing_box_holds_the_set_and_closes_a_simplex():
    box_of = jax.jit(lambda *rows: enclosing_box(System.of((jnp.zeros(N), jnp.full(N, jnp.inf)), rows, ())))
    for seed in range(5):
        matrix = np.vstack([np.ones(N), np.random.default_rng(seed).normal(size=(2, N))])
        bound = matrix @ np.full(N, 1 / N) + [0, 0, 0.1]
        box = box_of(matrix, bound, np.array([True, True, False]))
        for axis in np.eye(N):
            lowest, highest = (
                scipy.optimize.linprog(sign * axis, matrix[2:], bound[2:], matrix[:2], bound[:2]).x @ axis
                for sign in (1, -1)
            )
            assert box.lower @ axis <= lowest and highest <= box.upper @ axis <= 1 + 1e-14
