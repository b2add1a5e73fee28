"""Random sets. Each is drawn without its level, which is then chosen to pass through a given point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax.tree_util import Partial

import rsfw_jax as rsfw

from . import traced
from .extended import BoxDistance, Form, Function, LpNorm, Separable, Sum, wide
from .frames import Frame, Redraw


class Shape(NamedTuple):
    h: Function  # the referee's, from the rounded data
    center: np.ndarray  # a point well inside
    frame: Frame
    edge: np.ndarray  # a point for the boundary to pass through
    build: Callable  # the solver's set, from its radius or level
    power: int = 2  # h ≤ radius**power
    normal: np.ndarray | None = None  # a simple vector that is nearly the outward normal at `edge`


def edge_of(draw, center, frame):
    """A boundary point of the frame's unit ball, and its normal if that was chosen first.

    A point that is random in z has a normal that all but hides the long axes. A normal that is random in
    x, or a coordinate as for a confidence limit, tends to put the point at the end of one.
    """
    n = draw.n
    normal = draw.choice([None, draw.normal(n), np.eye(n)[draw.generator.integers(n)]])
    z = draw.unit(frame.axes.shape[1]) if normal is None else normal @ frame.axes
    return wide(center) + frame.axes @ wide(z / np.linalg.norm(z)), normal


def resized(frame, radius):
    return Frame(frame.kind, frame.whiten / radius, frame.axes * radius)


def quadric(draw, matrix, frame, build):
    reach = resized(frame, draw.power(-2, 3))
    center = draw.center(reach.axes)
    edge, normal = edge_of(draw, center, reach)
    h = Form(matrix, center, frame.whiten)
    return Shape(h, wide(center), reach, edge, lambda radius: build(radius, center), normal=normal)


def ball(draw):
    identity = np.eye(draw.n)
    return quadric(draw, identity, Frame("round", identity, identity), rsfw.Ball)


def diagonal(draw):
    frame = draw.frame("aligned")
    metric = draw.rounded(np.diag(frame.whiten) ** 2)
    return quadric(draw, np.diag(metric), frame, lambda *rest: rsfw.Ellipsoid(metric, *rest))


def dense(draw, form=np.asarray):
    frame = draw.frame()
    metric = draw.definite(frame.whiten.T @ frame.whiten, frame.axes)
    return quadric(draw, metric, frame, lambda *rest: rsfw.Ellipsoid(form(metric), *rest))


def function(draw):
    return dense(draw, lambda metric: Partial(traced.product, metric))


def ring_laplacian(weights):
    difference = np.eye(len(weights)) - np.roll(np.eye(len(weights)), 1, axis=1)
    return difference.T @ (weights[:, None] * difference)


def frame_of(kind, matrix):
    """The frame that whitens `matrix`."""
    try:
        whiten = np.linalg.cholesky(np.asarray(matrix, float)).T
    except np.linalg.LinAlgError:
        raise Redraw from None
    return Frame(kind, whiten, np.linalg.inv(whiten))


def sparse(draw):
    """A ring's Laplacian, made thin by a small shift and by the scales of its variables."""
    share = draw.generator.random()
    scales = draw.scales() ** share
    shift = 10 ** (-2 * (1 - share) * draw.decades)
    matrix = (ring_laplacian(draw.power(-1, 0, draw.n)) + shift * np.eye(draw.n)) * np.outer(scales, scales)
    frame = frame_of("banded", matrix)
    metric = draw.definite(matrix, frame.axes)
    return quadric(draw, metric, frame, lambda *rest: rsfw.Ellipsoid(scipy.sparse.csr_array(metric), *rest))


def user(draw):
    frame = draw.frame("aligned")
    axes, origin = draw.rounded(np.diag(frame.axes)), wide(np.zeros(draw.n))
    edge, normal = edge_of(draw, origin, frame)
    h = Form(np.diag(wide(axes) ** -2), origin, frame.whiten)
    return Shape(h, origin, frame, edge, lambda radius: traced.Egg(axes, radius), normal=normal)


def sublevel(draw, kind=None):
    """h is a loss of design @ x − targets: a confidence region, a norm, a barrier or a divergence."""
    kind = kind or draw.choice(["squares", "norm", "quartic", "logistic", "log", "entropy"])
    draw.notes.append(f"h is {kind}")
    loss, frame, count = "squares" if kind == "norm" else kind, draw.frame(), 2 * draw.n + 2
    rows, scores = draw.rows(count), np.ones(count)
    if loss in ("logistic", "log"):
        half = draw.rows(count // 2)  # with both signs, or the set would be unbounded
        rows = np.r_[half, -half] / np.sqrt(2)
    if loss in ("squares", "quartic"):
        noise = draw.normal(count) * draw.choice([0, 0.1, 1]) * (loss == "squares")
        scores = noise - rows @ (noise @ rows)
    design = draw.rounded(rows @ frame.whiten * np.sqrt(count))
    reach = resized(frame, draw.power(-1, 0.7))
    center = draw.center(reach.axes)
    targets = draw.rounded(wide(design) @ center - scores)
    h = Separable(loss, design, targets)
    edge, normal = edge_of(draw, center, reach)
    if h.loss.positive_domain:
        fall = np.max(h.design @ (center - edge))
        edge = center + (edge - center) * min(1, (1 - draw.power(-3, -0.1)) / max(fall, 1e-9))
    h_traced = Partial(traced.constraint, design, targets, traced.switches(loss), np.asarray(kind == "norm"))
    build = lambda level: rsfw.SublevelSet(h_traced, level)  # noqa: E731
    normal = normal if loss == "squares" else None
    return Shape(h, wide(center), reach, edge, build, 2 if kind == "norm" else 1, normal)


def graph(draw):
    n, origin = draw.n, wide(np.zeros(draw.n))
    # Weights of few bits sum exactly, so the rounded Laplacian is still semidefinite.
    laplacian = draw.rounded(ring_laplacian(2.0 ** draw.generator.integers(-8, 4, n)))
    gamma = draw.rounded(draw.power(-1, 1))
    mu = draw.rounded(10 ** (-2 * draw.decades))
    beta4 = draw.rounded(draw.power(-2 * draw.decades - 2, 1) * draw.chance(0.8))
    matrix = (wide(mu) * np.eye(n) + wide(gamma) * laplacian) / 2
    frame = frame_of("graph", matrix)
    h = Sum(Form(matrix, origin, frame.whiten), Separable("quartic", np.eye(n), origin, wide(beta4) / 4))
    edge = edge_of(draw, origin, frame)[0]
    edge = edge * draw.power(-1, 1) / max(1, h(edge)) ** 0.25
    frame = frame_of("graph", matrix + np.diag(beta4 * edge**2) / 4)

    def build(level):
        return rsfw.GraphEnergy(scipy.sparse.csr_array(laplacian), mu, gamma, beta4, level)

    return Shape(h, origin, resized(frame, float(h(edge)) ** 0.5), edge, build, 1)


def lp(draw):
    p = draw.rounded(draw.choice([1.01, 1.1, 50, 1 + draw.power(-2, np.log10(49))], [0.1, 0.1, 0.1, 0.7]))
    draw.notes.append(f"p = {p:.3f}")
    h, radius, identity = LpNorm(p), draw.power(-3, 3), np.eye(draw.n)
    edge = wide(draw.normal(draw.n))
    if draw.chance(0.6):  # the point with this normal: nearly sparse for a small p, and a corner for a large
        edge = np.sign(edge) * np.minimum(abs(edge) / np.quantile(abs(edge), 0.8), 1) ** (1 / (h.p - 1))
    frame = resized(Frame("round", identity, identity), radius)
    return Shape(h, 0 * edge, frame, edge * radius / h(edge), lambda radius: rsfw.LpBall(p, radius), 1)


def parallel(draw):
    """A box with rounded corners. The boundary point may lie on a flat side."""
    widths, epsilon = draw.scales(), draw.power(-2, 1)
    frame = Frame("aligned", np.diag(1 / (widths + epsilon)), np.diag(widths + epsilon))
    center = draw.center(frame.axes)
    lower, upper = draw.rounded(center - widths), draw.rounded(center + widths)
    normal = draw.normal(draw.n) * (draw.generator.permutation(draw.n) < draw.choice([1, 3, draw.n, draw.n]))
    inside = center + widths * draw.generator.uniform(-1, 1, draw.n)
    edge = wide(np.select([normal > 0, normal < 0], [upper, lower], inside)) + epsilon * normal
    oracles = Partial(traced.box_projection, lower, upper), Partial(traced.box_vertex, lower, upper)
    build = lambda radius: rsfw.ParallelBody(*oracles, radius)  # noqa: E731
    return Shape(BoxDistance(lower, upper), wide(center), frame, edge, build)
