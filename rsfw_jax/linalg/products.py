"""Products of a few rows with a large matrix, which is never transposed or copied.

XLA's CPU backend runs a thin product on one core. Splitting the matrix into a batch of row
blocks spreads it over all of them. Other backends get the plain product.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from ..runtime.devices.placement import num_devices
from ..runtime.jaxprs import body

Multiplication = Callable[[Array, Array], Array]

_HIGHEST = jax.lax.Precision.HIGHEST
# A CPU never rounds the operands, and at any other precision XLA may multiply by a vector term by term.
# JAX 0.12.2 does so, which is slower and less accurate.
_ON_CPU = jax.lax.Precision.DEFAULT
# Within these limits the split product is quicker than the plain one, by measurement.
_SMALLEST_SPLIT_MATRIX = 1 << 19
_MOST_BLOCKS, _FEWEST_ROWS_IN_BLOCK = 64, 16
_TALL_MATRIX = 1024
_THIN_MATRIX, _MOST_PAIRS_IN_TURN = 64, 192
_MOST_ROWS_IF_TALL, _MOST_ROWS_IF_WIDE = 64, 8
# The numbers of rows into which `dots` folds a vector, the quickest first.
_FOLDS = (8, 10, 9, 12, 7, 6, 11, 13, 5, 4, 3, 2)
_SHORTEST_FOLDED = 512
# A longer sum, added term by term, would lose more than two digits.
_LONGEST_UNFOLDED = 1 << 15


def _times(rows: Array, matrix: Array) -> Array:
    return jax.lax.dot_general(rows, matrix, (((rows.ndim - 1,), (0,)), ((), ())), _HIGHEST)


def _times_transpose(rows: Array, matrix: Array) -> Array:
    return jax.lax.dot_general(rows, matrix, (((rows.ndim - 1,), (1,)), ((), ())), _HIGHEST)


def _split(matrix: Array) -> Array | None:
    """`matrix` as a batch of equal row blocks, if its row count has a suitable divisor."""
    height, width = matrix.shape
    for blocks in range(min(_MOST_BLOCKS, height // _FEWEST_ROWS_IN_BLOCK), 1, -1):
        if height % blocks == 0:
            return matrix.reshape(blocks, -1, width)
    return None


def _times_on_cpu(rows: Array, matrix: Array) -> Array:
    blocks = _split(matrix)
    if blocks is None or len(rows) > 1 or len(matrix) < _TALL_MATRIX:
        return _times(rows, matrix)
    partial = jnp.einsum("bn,bnm->bm", rows.reshape(len(blocks), -1), blocks, precision=_ON_CPU)
    return partial.sum(0, keepdims=True)


def _times_transpose_on_cpu(rows: Array, matrix: Array) -> Array:
    blocks = _split(matrix)
    if len(rows) == 1:
        return jnp.matmul(matrix, rows[0], precision=_ON_CPU)[None]
    if len(rows) * len(matrix) <= _MOST_PAIRS_IN_TURN and len(matrix) <= _THIN_MATRIX:
        return jax.lax.map(lambda row: jnp.matmul(matrix, row, precision=_ON_CPU), rows)
    if blocks is None or len(rows) > (
        _MOST_ROWS_IF_TALL if len(matrix) >= _TALL_MATRIX else _MOST_ROWS_IF_WIDE
    ):
        return _times_transpose(rows, matrix)
    columns = jnp.broadcast_to(rows.T, (len(blocks), *rows.T.shape))
    return jnp.einsum("bnm,bmk->bnk", blocks, columns, precision=_HIGHEST).reshape(len(matrix), -1).T


def _tuned(plain: Multiplication, on_cpu: Multiplication) -> Multiplication:
    """The product `plain`, with `vmap` lanes folded into its rows before a layout is chosen."""

    @jax.custom_batching.custom_vmap
    def folded(rows: Array, matrix: Array) -> Array:
        flat = rows.reshape(-1, rows.shape[-1])
        result = jax.lax.platform_dependent(flat, matrix, cpu=on_cpu, default=plain)
        return result.reshape(*rows.shape[:-1], -1)

    @folded.def_vmap
    def fold(_size: int, batched: list[bool], rows: Array, matrix: Array) -> tuple[Array, bool]:
        if batched[1]:
            return jax.vmap(plain, (0 if batched[0] else None, 0))(rows, matrix), True
        return folded(rows, matrix), True

    @jax.custom_jvp
    def differentiable(rows: Array, matrix: Array) -> Array:
        return folded(rows, matrix)

    differentiable.defjvps(
        lambda tangent, _result, _rows, matrix: plain(tangent, matrix),
        lambda tangent, _result, rows, _matrix: plain(rows, tangent),
    )

    def product(rows: Array, matrix: Array) -> Array:
        # Reshaping a matrix that is sharded by rows would move it between devices.
        worthwhile = (
            matrix.size >= _SMALLEST_SPLIT_MATRIX and rows.size > 0 and num_devices(rows, matrix) == 1
        )
        return differentiable(rows, matrix) if worthwhile else plain(rows, matrix)

    return product


times = _tuned(_times, _times_on_cpu)
"""`rows @ matrix`, for one row or a block of them."""

times_transpose = _tuned(_times_transpose, _times_transpose_on_cpu)
"""`rows @ matrix.T`, for one row or a block of them."""


def is_large(array: Any) -> bool:
    """Whether it is a matrix whose products `times` may split."""
    return array.ndim == 2 and array.size >= _SMALLEST_SPLIT_MATRIX


def _through_times(equation: JaxprEqn) -> JaxprEqn:
    """`equation`, or a call of `times` if it multiplies a large matrix by a vector from the left."""
    if equation.primitive.name != "dot_general":
        return equation
    pairs = zip(equation.invars, equation.params["dimension_numbers"][0], strict=True)
    (vector, _), (matrix, summed) = sorted(pairs, key=lambda pair: getattr(pair[0].aval, "ndim", 0))
    forms: list[Any] = [each.aval for each in (vector, matrix, *equation.outvars)]
    has_one_dtype = all(form.dtype == forms[0].dtype for form in forms)
    if not (
        [form.ndim for form in forms] == [1, 2, 1] and is_large(forms[1]) and summed == (0,) and has_one_dtype
    ):
        return equation
    shapes = [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms[:2]]
    (call,) = jax.make_jaxpr(jax.jit(lambda rows, matrix: times(rows, matrix)))(*shapes).eqns
    return call.replace(invars=[vector, matrix], outvars=equation.outvars)


def with_split_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with `times` for each `v @ matrix` in it. Every gradient of `matrix @ x` holds one."""

    def tuned(*arguments: Any) -> Any:
        traced, form = jax.make_jaxpr(function, return_shape=True)(*arguments)
        code = body(traced).replace(eqns=list(map(_through_times, traced.eqns)))
        results = jax.core.eval_jaxpr(code, traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(form), results)

    return tuned


def inner(vectors: Array, other: Array) -> Array:
    """⟨v, other⟩ for one vector v or each row of a block."""
    return vectors @ other if vectors.ndim == 1 else times_transpose(other, vectors)


def _added_up(terms: Sequence[Array]) -> tuple[Array, ...]:
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return tuple(jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,)))


def dots(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    """The inner products of several pairs of vectors, in one pass. Not accurate enough for certificates.

    A CPU adds a vector's terms one after another. Folding it into a few rows first uses the vector units.
    """
    terms = tuple(left * right for left, right in pairs)
    size = len(terms[0])
    folds = [count for count in _FOLDS if size % count == 0]
    if num_devices(terms) > 1 or (size > _LONGEST_UNFOLDED and not folds):
        return tuple(map(jnp.sum, terms))
    if size < _SHORTEST_FOLDED or not folds:
        return _added_up(terms)
    terms = _added_up([term.reshape(folds[0], -1) for term in terms])
    return _added_up(terms) if len(terms[0]) <= _LONGEST_UNFOLDED else tuple(map(jnp.sum, terms))
