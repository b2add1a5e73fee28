"""Random problems, each built around a point that meets the optimality conditions before rounding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import rsfw_jax as rsfw

from . import traced
from .extended import LOSSES, Form, Function, Linear, Separable, Sum, wide
from .frames import Frame, Redraw
from .newton import penalised_minimum, surely_inside
from .shapes import Shape, resized


class Site(NamedTuple):
    """A set, a start, and where the optimum is to be."""

    shape: Shape
    radius: np.ndarray
    level: np.longdouble
    start: np.ndarray
    optimum: np.ndarray
    interior: bool


class Problem(NamedTuple):
    site: Site
    f: Function
    multiplier: float
    fun: Callable
    args: tuple = ()


def settle(draw, shape, optimum=None):
    """Pass the boundary through `shape.edge`, and choose a start. By default, choose an optimum too."""
    h, center, edge = shape.h, shape.center, shape.edge
    radius = draw.rounded(h(edge) ** (1 / wide(shape.power)))
    level = wide(radius) ** shape.power
    if not (np.isfinite(level) and surely_inside(h, level, center)):
        raise Redraw
    if optimum is None:
        optimum = center + (edge - center) * draw.power(-4, 0) if draw.chance(0.25) else edge
    place = draw.choice(["centre", "anywhere", "opposite", "near"], [0.3, 0.35, 0.25, 0.1])
    anywhere = shape.frame.axes @ draw.unit(shape.frame.axes.shape[1])
    step = {"centre": 0, "anywhere": anywhere, "opposite": center - edge, "near": edge - center}[place]
    for size in 0.99 * 0.7 ** np.arange(30):
        start = draw.rounded(center + size * step)
        if surely_inside(h, level, wide(start)):
            interior = optimum is not edge
            draw.notes += [
                f"{shape.frame.kind} set",
                f"start {place}",
                "interior" if interior else "boundary",
            ]
            return Site(shape, radius, level, start, optimum, interior)
    raise Redraw


def objective_frame(draw, site):
    """The set's own frame or an unrelated one, in which the set reaches from 0.1 to 30 units."""
    frame = site.shape.frame
    if frame.kind == "round" or draw.chance(0.4):
        frame = draw.frame()
    draw.notes.append("f in the set's frame" if frame is site.shape.frame else f"f {frame.kind}")
    reach = np.linalg.norm(frame.whiten @ site.shape.frame.axes) / np.sqrt(draw.n)
    return resized(frame, reach / draw.power(-1, 1.5))


def pull(site, frame, strength):
    """The multiplier and gradient of an optimum where the gradient has this length in `frame`."""
    if site.interior:
        return 0.0, 0 * site.optimum
    normal = site.shape.h.gradient(site.optimum)
    multiplier = strength / np.linalg.norm(normal @ frame.axes)
    return multiplier, -multiplier * normal


def regression(draw, site):
    """A design and targets whose sum of squares is least at the optimum, and its multiplier.

    The residual may be tiny or zero, which puts f(x0) far above f*.
    """
    frame, count, misfit = objective_frame(draw, site), 2 * draw.n + 2, draw.power(-4, 1)
    rows = draw.rows(count)
    multiplier, gradient = pull(site, frame, misfit)
    noise = draw.normal(count) * misfit * draw.choice([0, 0.1, 1])
    residual = rows @ (gradient @ frame.axes) / 2 + noise - rows @ (noise @ rows)
    design = draw.rounded(rows @ frame.whiten)
    return design, draw.rounded(design @ site.optimum - residual), multiplier


def plain(draw, shape):
    """A loss of an affine map, plus the linear term that puts the optimum in its place."""
    site, n, count = settle(draw, shape(draw)), draw.n, 2 * draw.n + 2
    kinds = ["regression", "regression", *LOSSES] + ([] if site.interior else ["linear"] * 3)
    kind, weight = draw.choice(kinds), draw.rounded(draw.power(-3, 3))
    draw.notes.append(f"f is {kind}")
    loss = kind if kind in LOSSES else "squares"
    if kind == "regression":
        design, targets, multiplier = regression(draw, site)
        slope = np.zeros(n)
    elif kind == "linear":
        design, targets = draw.rounded(np.zeros((count, n))), draw.rounded(np.zeros(count))
        multiplier, slope = pull(site, site.shape.frame, 1)
        if site.shape.normal is not None:
            multiplier, slope = (
                multiplier * np.linalg.norm(site.shape.normal) / np.linalg.norm(slope),
                (-site.shape.normal),
            )
    else:
        frame, scores = objective_frame(draw, site), draw.normal(count)
        design = draw.rounded(draw.rows(count) @ frame.whiten * np.sqrt(count))
        if draw.chance(0.2):
            design[n // 2 :] = 0  # a singular Hessian
        if LOSSES[loss].positive_domain:  # the start and the optimum are in the domain, but not all the set
            scores = np.maximum(design @ (site.optimum - site.start), 0) + draw.power(-2, 0.5, count)
        targets = draw.rounded(design @ site.optimum - scores)
        multiplier, gradient = pull(site, frame, draw.power(-2, 2))
        slope = gradient - Separable(loss, design, targets).gradient(site.optimum)
    slope, anchor = draw.rounded(weight * slope), draw.rounded(site.shape.center * draw.chance(0.7))
    f = Sum(Separable(loss, design, targets, weight), Linear(slope, anchor))
    args = design, targets, traced.switches(loss), weight, slope, anchor
    return Problem(site, f, weight * multiplier, traced.objective, args)


def least_squares(draw, shape):
    site = settle(draw, shape(draw))
    design, targets, multiplier = regression(draw, site)
    weight = 1 / wide(2 * len(targets))
    f = Separable("squares", design, targets, weight)
    return Problem(site, f, weight * multiplier, rsfw.LinearModel(design, targets, "squared"))


def quadratic(draw, shape):
    site = settle(draw, shape(draw))
    frame, origin = objective_frame(draw, site), np.zeros(draw.n)
    hessian = draw.definite(frame.whiten.T @ frame.whiten, frame.axes)
    multiplier, gradient = pull(site, frame, draw.power(-3, 1))
    slope = draw.rounded(gradient - hessian @ site.optimum)
    f = Sum(Form(hessian / 2, origin, frame.whiten / np.sqrt(2)), Linear(slope, origin))
    return Problem(site, f, multiplier, rsfw.Quadratic(hessian, slope))


def penalised(draw, shape, f, fun):
    """For an objective with no term to adjust: choose the multiplier, and let the radius follow."""
    h, center, axes = shape.h, shape.center, shape.frame.axes
    slope = np.linalg.norm(f.gradient(center) @ axes)
    multiplier = slope / np.linalg.norm(h.gradient(shape.edge) @ axes) * draw.power(-3, 1)
    optimum = penalised_minimum(f, h, multiplier, center, axes)
    reach = np.linalg.norm(shape.frame.whiten @ (optimum - center))
    if not 0 < reach < np.inf:
        raise Redraw
    shape = shape._replace(edge=optimum, frame=resized(shape.frame, float(reach)))
    return Problem(settle(draw, shape, optimum), f, multiplier, fun)


def logistic(draw, shape):
    shape, count = shape(draw), 2 * draw.n + 2
    frame = objective_frame(draw, settle(draw, shape))
    design = draw.rounded(draw.rows(count) @ frame.whiten * np.sqrt(count))
    labels = draw.rounded(np.sign(draw.normal(count)))
    f = Separable("logistic", -labels[:, None] * design, np.zeros(count), 1 / wide(count))
    return penalised(draw, shape, f, rsfw.LinearModel(design, labels, "logistic"))


def labeled(draw, shape):
    indices = draw.generator.permutation(draw.n)[: draw.n // 4]
    labels = draw.rounded(draw.normal(len(indices)) + draw.choice([0, 1, 2010]))
    f = Separable("squares", np.eye(draw.n)[indices], labels, 1 / wide(2 * len(indices)))
    return penalised(draw, shape(draw), f, rsfw.LabeledSquaredLoss(indices, labels))


def kernel(draw, _shape):
    """`KernelLogistic` on unscaled features, over its own ball. With no ridge the ball is a cylinder."""
    n, origin = draw.n, wide(np.zeros(draw.n))
    frame = draw.frame()
    features = draw.rounded(draw.rows(n) @ frame.whiten[:, : n // 3])
    left, values, _ = np.linalg.svd(features.astype(float))
    values = np.r_[values**2, np.zeros(n - len(values))]
    ridge, extra = (draw.rounded(draw.power(-6, 0) * draw.chance(0.5)) for _ in range(2))
    l2, labels = draw.rounded(draw.power(-6, 0)), draw.rounded(np.sign(draw.normal(n)))
    gram = wide(features) @ wide(features).T + wide(ridge) * np.eye(n)
    size = abs(wide(features)) @ abs(wide(features)).T + wide(ridge) * np.eye(n)
    lengths = np.sqrt(values + ridge + extra)
    kept = lengths > 0
    frame = Frame(frame.kind, (left * lengths).T[kept], left[:, kept] / lengths[kept])
    h = Form(gram + extra * np.eye(n), origin, frame.whiten, size + extra * np.eye(n))
    f = Sum(
        Separable("logistic", -labels[:, None] * gram, origin, 1 / wide(n), size),
        Form(l2 * gram / 2, origin, (left * np.sqrt(l2 * (values + ridge) / 2)).T, l2 * size / 2),
    )
    fun = rsfw.KernelLogistic(rsfw.FeatureKernel(features, ridge), labels, l2)
    draw.notes.append(f"ridges {ridge:.0e} and {extra:.0e}")
    edge = wide(frame.axes @ draw.unit(kept.sum()))
    return penalised(draw, Shape(h, origin, frame, edge, lambda radius: fun.rkhs_ball(radius, extra)), f, fun)
