"""Dense factorisations that are safe under `vmap`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.devices.placement import num_devices
from ..runtime.precision import exact_arithmetic

Tree = TypeVar("Tree")


# jaxlib keeps a batch on one thread while its work, in multiplications, is below twice this.
_WORK_OF_ONE_THREAD = 100_000


def lane_by_lane(
    routine: Callable[..., Tree], is_cubic: bool = False, takes_rows: bool = True
) -> Callable[..., Tree]:
    """`routine(matrix)` or `routine(matrix, rows)`, which under `vmap` on a CPU runs one lane at a time.

    jaxlib spreads a batch over XLA's thread pool and blocks until it is done, so it deadlocks when as many
    batched calls run at once as the pool has threads. `is_cubic` says that for an n × n matrix the routine
    takes at most n multiplications per entry of its last operand. Small lanes are then grouped into batches
    that jaxlib keeps on one thread.
    """
    routine = exact_arithmetic(routine)  # An outer vmap traces it again, outside our settings.
    guarded = jax.custom_batching.custom_vmap(routine)

    @guarded.def_vmap
    def over_lanes(size: int, batched: list[bool], *operands: Array) -> tuple[Tree, Any]:
        axes = [0 if has_lanes else None for has_lanes in batched]

        def in_turn() -> Tree:
            shapes = [array.shape[has_lanes:] for array, has_lanes in zip(operands, batched, strict=True)]
            most = _WORK_OF_ONE_THREAD // max(shapes[0][0] * math.prod(shapes[-1]), 1) if is_cubic else 1
            width = max((count for count in range(2, min(most, size) + 1) if size % count == 0), default=1)
            if width > 1:
                several = lane_by_lane(jax.vmap(routine), takes_rows=False)
                lanes = [each if has else each[None] for each, has in zip(operands, batched, strict=True)]
                spread = [jnp.broadcast_to(each, (size, *each.shape[1:])) for each in lanes]
                folded = [each.reshape(size // width, width, *each.shape[1:]) for each in spread]
                results = jax.lax.map(lambda own: several(*own), folded)
                return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), results)

            def one_lane(lane: Array) -> Tree:
                return guarded(
                    *(each[lane] if has else each for each, has in zip(operands, batched, strict=True))
                )

            return jax.lax.map(one_lane, jnp.arange(size, dtype=jnp.int32))

        def together() -> Tree:
            return jax.vmap(routine, axes)(*operands)

        if takes_rows and not batched[0]:
            # Right-hand sides of one matrix are solved by a single call. An outer vmap may still batch it.
            result = guarded(*operands)
        elif num_devices(operands) > 1:  # Lanes may be sharded, and a loop over them would gather them.
            result = together()
        else:
            result = jax.lax.platform_dependent(cpu=in_turn, default=together)
        return result, jax.tree.map(lambda _: True, result)

    # `custom_vmap` has no reverse mode, so derivatives take the plain routine.
    differentiable = jax.custom_jvp(lambda *operands: guarded(*operands))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(routine, primals, tangents))
    return differentiable


_cubic = functools.partial(lane_by_lane, is_cubic=True)


def _plain_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def _shielded_eigh(matrix: Array) -> tuple[Array, Array]:
    """`eigh` with a guard: cuSOLVER may raise on a NaN, so one failed lane would end them all."""
    is_finite = jnp.all(jnp.isfinite(jnp.tril(matrix)))
    values, vectors = _plain_eigh(jnp.where(is_finite, jnp.tril(matrix), 0))
    return jnp.where(is_finite, values, jnp.nan), jnp.where(is_finite, vectors, jnp.nan)


@lane_by_lane
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their eigenvectors, from the lower triangle. A NaN in gives NaN out."""
    return jax.lax.platform_dependent(matrix, cpu=_plain_eigh, default=_shielded_eigh)


def _if_finite(routine: Callable[[Array], Tree], matrix: Array) -> Tree:
    """`routine(matrix)`, or NaNs if an entry is not finite: LAPACK may then hang, and cuSOLVER may raise."""
    is_finite = jnp.all(jnp.isfinite(matrix))
    result = routine(jnp.where(is_finite, matrix, 0))
    return jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, jnp.nan), result)


@lane_by_lane
def svd(matrix: Array) -> tuple[Array, ...]:
    """The thin U, the descending singular values and Vᵀ. A NaN in gives NaN out."""
    return tuple(_if_finite(lambda finite: jnp.linalg.svd(finite, full_matrices=False), matrix))


@lane_by_lane
def singular_values(matrix: Array) -> Array:
    return _if_finite(lambda finite: jnp.linalg.svd(finite, compute_uv=False), matrix)


@lane_by_lane
def qr(matrix: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(matrix)
    return basis, triangle


@_cubic
def cholesky(matrix: Array) -> Array:
    """The upper-triangular U with UᵀU = `matrix`, from its upper triangle, or NaN if it is not definite."""
    # The transpose of what we store is what LAPACK wants, so nothing is rearranged.
    return jnp.linalg.cholesky(matrix.T, symmetrize_input=False).T


@_cubic
def cholesky_solve(factor: Array, rows: Array) -> Array:
    """`rows` times the inverse of the matrix that has this `cholesky` factor."""
    # LAPACK wants columns contiguous; handing it the transpose of what we store avoids a copy per call.
    columns = rows.reshape(-1, len(factor)).T
    return jax.scipy.linalg.cho_solve((factor.T, True), columns).T.reshape(rows.shape)


@_cubic
def lu(matrix: Array) -> tuple[Array, Array]:
    """The LU factors of the transpose of `matrix`, in one array, and the permutation of its rows."""
    factors, _, permutation = jax.lax.linalg.lu(matrix.T)
    return factors.T, permutation


@_cubic
def _lu_solve(factors: Array, rows: Array) -> Array:
    solve = functools.partial(jax.lax.linalg.triangular_solve, factors.T, left_side=True)
    columns = rows.reshape(-1, len(factors)).T
    return solve(solve(columns, lower=True, unit_diagonal=True), lower=False).T.reshape(rows.shape)


def lu_solve(factor: tuple[Array, Array], vector: Array) -> Array:
    """`vector` times the inverse of the matrix that has this `lu` factorisation."""
    return _lu_solve(factor[0], vector[factor[1]])
