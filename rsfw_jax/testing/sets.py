"""The contract of a set."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry.oracle import Gradient, Request
from ..inputs.closures import derivative_along
from ..inputs.layout import flatten
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..linalg.vectors import unit
from ..runtime.precision import exact_arithmetic
from ..sets.base import ConvexSet, require_set
from ..sets.compiled_set import CompiledSet
from ..sets.smooth_set import SmoothSet
from .promises import require, require_pairs, tolerance

_TRIALS = 6
_require = functools.partial(require, "set")


def check_set(
    constraint: ConvexSet, interior_point: Any, *, seed: int = 0, rtol: float | None = None
) -> None:
    """Check the methods that a set defines against one another, under `jit` and `vmap`.

    For a `SmoothSet` the parts of its geometry are checked too.

    Args:
        constraint: The set.
        interior_point: A point well inside it, of a small size, in the dtype to be checked.
        seed: Seeds the gradients and sections.
        rtol: The error allowed, relative to the set's width. None is 1e-6 in float64 and 2e-3 in float32.

    Raises:
        AssertionError: Naming the first promise that is broken.
    """
    vector, layout = flatten(interior_point, "interior_point")
    inside, size, dtype = np.asarray(vector), layout.size, layout.dtype
    rtol = tolerance(rtol, dtype)
    require_set(constraint)

    def batched(method: Any) -> Any:
        compiled = jax.jit(jax.vmap(lambda *inputs: method(*inputs)))
        return lambda *inputs: np.asarray(compiled(*(jnp.asarray(array, dtype) for array in inputs)))

    is_built_in = isinstance(constraint, CompiledSet)
    # A built-in set gets the variable in its own structure, and a user's set does if it `keeps_shape`.
    shaped = layout.unflatten if is_built_in or constraint.keeps_shape else lambda vector: vector

    def flat(point: Any) -> Any:
        return flatten(point, "the set's answer")[0]

    has_projection = constraint.defines("project")
    knows_members = has_projection or constraint.defines("contains")
    contains = batched(lambda x: constraint.contains(shaped(x)) if knows_members else jnp.isfinite(x).all())
    project = batched(lambda x: flat(constraint.project(shaped(x))))
    lmo = batched(lambda g: flat(constraint.lmo(shaped(g))))
    section_lmo = batched(lambda x, g, rows: flat(constraint.section_lmo(shaped(x), shaped(g), rows)))
    pull_inside = batched(lambda x: flat(constraint.pull_inside(shaped(x))))
    generator = np.random.default_rng(seed)
    gradients, others = generator.normal(size=(2, _TRIALS, size))
    gradients[0, : size // 2] = 0
    starts = np.tile(inside, (_TRIALS, 1))
    _require(contains(starts), "contains must hold for the interior point")

    vertices = lmo(gradients)
    if is_built_in and np.isnan(vertices).any():
        try:
            constraint.lmo(shaped(jnp.asarray(gradients[1], dtype)))  # An eager call names the fault.
        except ValueError as error:
            _require(False, str(error))
    _require(contains(vertices), "lmo(g) must lie in the set")
    _require(contains(lmo(0 * gradients)), "lmo(0) must lie in the set")
    widths = np.sum(gradients * (lmo(-gradients) - vertices), axis=1)
    _require(widths > 0, "lmo(g) must be lower along g than lmo(-g)")
    extent = np.abs(vertices - inside).max()

    def is_no_higher(points: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        return np.sum(gradients * (points - rivals), axis=1) <= rtol * widths

    beyond, boundary = inside + 1.5 * (vertices - inside), lmo(others)
    _require(not knows_members or ~contains(beyond), "contains must reject a point beyond lmo(g)")
    if constraint.defines("pull_inside"):
        pulled = pull_inside(beyond)
        _require(contains(pulled), "pull_inside(x) must lie in the set")
        _require(pull_inside(starts) == starts, "pull_inside must leave a point of the set as it is")
        _require(is_no_higher(vertices, pulled), "lmo(g) must minimise <g, s> over the set")
    for rival in (starts, *(np.roll(boundary, shift, axis=0) for shift in range(_TRIALS))):
        _require(is_no_higher(vertices, rival), "lmo(g) must minimise <g, s> over the set")
    if has_projection:
        far = beyond + extent * others
        nearest = project(far)
        _require(contains(nearest), "project(x) must lie in the set")
        _require(is_no_higher(vertices, nearest), "lmo(g) must minimise <g, s> over the set")
        # A point is the projection if no point of the set lies further along the way to x.
        normals = far - nearest
        overshoot = np.sum(normals * (lmo(-normals) - nearest), axis=1)
        _require(
            np.abs(overshoot) <= rtol * extent * np.abs(normals).sum(axis=1),
            "project(x) must be the nearest point of the set, in the Euclidean norm",
        )
    if isinstance(constraint, SmoothSet):
        measure = jax.jit(
            exact_arithmetic(functools.partial(_measure_parts, constraint.conformed_to(layout)))
        )
        pairs, gap = measure(*(jnp.asarray(array, dtype) for array in (inside, boundary[1], gradients)))
        require_pairs("set", pairs, rtol)
        true_gap = gradients[1] @ (boundary[1] - vertices[1])
        _require(
            true_gap - rtol * widths[1] <= gap < np.inf, "the certificate must bound the Frank-Wolfe gap"
        )
    if not constraint.conformed_to(layout).defines("section_lmo"):
        return
    starts[_TRIALS // 2 :] = boundary[_TRIALS // 2 :]
    for count in sorted({1, (size + 1) // 2, size}):
        # Zero rows pad each block to one shape, and must be ignored.
        rows = np.zeros((_TRIALS, size, size))
        rows[:, :count] = np.linalg.qr(generator.normal(size=(_TRIALS, size, count))).Q.mT
        found = section_lmo(starts, gradients, rows)
        steps = found - starts
        off_section = steps - np.einsum("tdn,tdm,tm->tn", rows, rows, steps)
        _require(contains(found), "section_lmo must lie in the set")
        _require(np.abs(off_section) <= rtol * extent, "section_lmo must lie in x + span(rows)")
        _require(is_no_higher(found, starts), "section_lmo must be no worse than x")
        _require(is_no_higher(vertices, found), "section_lmo cannot be better than lmo")
        skewed = (
            (np.eye(size) + np.tri(size) / size) @ rows * 10.0 ** generator.uniform(-1, 1, (_TRIALS, size, 1))
        )
        again = section_lmo((starts + section_lmo(starts, others, rows)) / 2, gradients, skewed)
        _require(
            is_no_higher(found, again) & is_no_higher(again, found),
            "section_lmo must depend on the section alone, not on its basis or on the point x in it",
        )
    _require(is_no_higher(found, vertices), "section_lmo over the whole space must equal lmo")
    _require(contains(section_lmo(starts, 0 * gradients, rows)), "section_lmo for g = 0 must lie in the set")


def _measure_parts(smooth_set: ConvexSet, inside: Array, x: Array, rows: Array) -> tuple[Any, Array]:
    """A geometry's results at the boundary point `x`, paired with reference values, and its gap there."""
    geometry = smooth_set.build_geometry(inside)
    center = jnp.zeros_like(x) if geometry.center is None else geometry.center
    point, block = geometry.lift(x), Lifted(rows, (), geometry.image(Rows(rows)))
    gram = geometry.metric.inner(block, block)
    pairs = collections.OrderedDict()  # JAX would sort the keys of a plain dict.
    pairs["images must be linear"] = (
        geometry.lift(x + rows[1]).set_image,
        point.moved(1, jax.tree.map(lambda leaf: leaf[1], block)).set_image,
    )
    pairs["depths must be minus the constraints at the center, which is the origin unless given"] = (
        list(geometry.depths),
        [-each(center) for each in geometry.constraints],
    )
    for index, (constraint, seen) in enumerate(geometry.members(point)):
        slopes, own = derivative_along(constraint, x, rows), block.for_constraint(index)
        pairs[f"gradient and slopes of constraint {index} must be those of its value"] = (
            [rows @ constraint.gradient(seen), constraint.slopes(seen, own)],
            [slopes, slopes],
        )
        hessian = gram if geometry.is_ellipsoid else constraint.curvature(seen, own, gram)
        # Along the normal, curvature may be that of any other function with the same sublevel set.
        along = jnp.eye(len(rows), dtype=x.dtype) - jnp.outer(unit(slopes), unit(slopes))
        expected = jax.vmap(constraint.hessian_operator(x))(rows) @ rows.T
        pairs[f"curvature of constraint {index}, or the metric if it is_quadratic, must be its Hessian"] = (
            [along @ hessian @ along, jnp.max(jnp.abs(hessian))],
            [along @ expected @ along, jnp.max(jnp.abs(hessian))],
        )
    request = Request(jnp.zeros_like(x[0]), jnp.full_like(x[0], jnp.inf))
    return pairs, geometry.oracle.certificate(point, Gradient(rows[1]), request)
