"""Random problems whose optimum is planted: the gradient there is minus a sum of binding normals.

A problem is drawn in tame variables z, and handed over in x = scales·z, rounded to its dtype. Members are
switched off by their data, so that a family needs one compiled program.
"""

from typing import NamedTuple

import numpy as np

WIDE = np.longdouble
SHAPES = ("quartic", "norm", "log_sum_exp", "entropy")


class Family(NamedTuple):
    size: int
    equalities: int
    inequalities: int
    curved: str
    """An ellipsoid, a sublevel set beside an ℓp ball, or a product with a free part."""


FAMILIES = {
    "small": Family(10, 4, 14, "ellipsoid"),
    "large": Family(140, 4, 8, "ellipsoid"),
    "sublevel": Family(8, 2, 3, "sublevel"),
    "product": Family(9, 2, 3, "product"),
}
FREE_ENTRIES = 3


def sublevel(xp, data, x):
    """One of the `SHAPES`. All but the entropy act through a matrix that may be singular."""
    y, ratios = data["mixing"] @ (x - data["origin"]), xp.where(data["shape"] == 3, x / data["scales"], 1)
    values = [
        xp.sum(y**4),
        xp.sqrt(xp.sum(y**2) + (data["shape"] != 1)),
        xp.log(xp.sum(xp.exp(y - xp.max(y)))) + xp.max(y),
        xp.sum(xp.where(ratios == 0, 0, ratios * xp.log(xp.where(ratios == 0, 1, ratios))) - ratios + 1),
    ]
    return xp.stack(values)[data["shape"]]


def objective(xp, data, x):
    y = data["factor"] @ (x - data["best"])
    smooth = xp.sum(xp.logaddexp(y, -y) - np.log(2.0).astype(y.dtype))
    return (
        data["slope"] @ (x - data["best"])
        + data["square"] * (y @ y) / 2
        + data["soft"] * smooth
        + data["level"]
    )


def curved_values(family, data, x):
    """Each curved member's function, and its bound."""
    if family.curved == "sublevel":
        length = np.sum(np.abs(x) ** data["p"]) ** (1 / data["p"])
        return [(sublevel(np, data, x), data["height"]), (length**2 / 2, data["radius"] ** 2 / 2)]
    outward = (x - data["center"])[: len(data["metric"])]
    return [(outward @ data["metric"] @ outward / 2, data["radius"] ** 2 / 2)]


def widened(data):
    return {name: value.astype(WIDE) if value.dtype.kind == "f" else value for name, value in data.items()}


def _rounded_up(values, dtype):
    rounded = np.asarray(values, dtype)
    return np.where(rounded < values, np.nextafter(rounded, dtype(np.inf)), rounded)


def _slope(function, x, lengths):
    steps = np.diag(lengths).astype(WIDE) * 1e-7
    return np.array([function(x + step) - function(x - step) for step in steps]) / (2e-7 * lengths)


def draw(family, seed, dtype):
    """The data of a problem, and how far the rounding of its equalities may have moved the optimal value."""
    random, n = np.random.default_rng(seed), family.size
    decades = random.choice([0, 1, 2] if dtype == np.float32 else [0, 2, 5])

    def spread(*shape):
        return 10.0 ** random.uniform(-decades, decades, shape)

    def some(count, share):
        return random.random(count) < share

    def multipliers(binds):
        """Some that bind have no multiplier, and some a tiny one."""
        return binds * random.choice([0, 1e-3, 1, 1, 1], len(binds)) * random.random(len(binds))

    shape = random.integers(len(SHAPES)) if family.curved == "sublevel" else 0
    closed_by = random.choice(["box", "box", "generous box", "curved", "rows", "nothing"])
    bound = n - FREE_ENTRIES if family.curved == "product" else n
    is_bound = np.arange(n) < bound
    scales = spread(n) * spread()
    best, start = random.normal(size=(2, n)) + random.choice([0, 0, 10])
    if shape == 3:
        best, start = np.abs(best) + 0.01, np.abs(start) * some(n, 0.7)
    elif some(1, 0.3):
        best, start = np.abs(best) * some(n, 0.5), np.abs(start) * some(n, 0.5)
    start = np.where(some(n, random.choice([0, 0, 0.2, 1], p=[0.4, 0.3, 0.27, 0.03])), best, start)
    best, start = (np.asarray(scales * each, dtype).astype(WIDE) for each in (best, start))
    chord = (start - best) / scales

    # Bounds through the optimum, through the start, or through neither.
    tight = random.choice([0.1, 0.5, 1.0])
    room = np.where(some((2, n), tight), 0, scales * random.exponential(size=(2, n)))
    if closed_by != "box":
        far = 1e3 * scales if closed_by == "generous box" else np.inf
        room = np.where(some((2, n), random.choice([0.3, 1.0])), far, room)
    if closed_by == "rows":
        room[0] = np.where(np.isinf(room[0]), scales, room[0])
    room = np.where(is_bound, room, np.inf)
    lower = -_rounded_up(room[0] - np.minimum(best, start), dtype)
    upper = _rounded_up(room[1] + np.maximum(best, start), dtype)
    if shape == 3:
        lower = np.maximum(lower, 0)
    pull = (multipliers(best == upper) - multipliers(best == lower)) / scales

    def rows(count, is_along_chord):
        """Some are zero, sparse, repeated, opposed or sums of others."""
        tame = random.normal(size=(count, n)) * some((count, n), random.choice([0.3, 1.0])) * is_bound
        along = np.where(tame != 0, chord, 0)
        share = np.sum(tame * along, axis=1) / np.maximum(np.sum(along**2, axis=1), 1e-300)
        tame = np.where(is_along_chord[:, None], tame - share[:, None] * along, tame)
        tame = np.where(np.abs(tame) < 1e-9, 0, tame) * some(count, random.choice([0, 0.5, 1, 1]))[:, None]
        matrix = np.asarray(tame / scales * spread(count, 1), dtype)
        for index in np.flatnonzero(some(count, 0.3)):
            matrix[index] = random.choice([1, 2, -1]) * matrix[random.integers(count)]
        return matrix

    def unit_pull(matrix, weights):
        return weights / np.maximum(np.linalg.norm(matrix * scales, axis=1), 1e-30)

    equalities = rows(family.equalities, np.ones(family.equalities, bool))
    if some(1, 0.3) and family.equalities > 2 and decades == 0:
        equalities[0] = equalities[1] + equalities[2]
    values = np.asarray(equalities @ best, dtype)
    on_equalities = unit_pull(equalities, random.normal(size=family.equalities))
    inequalities = rows(family.inequalities, some(family.inequalities, 0.1))
    if closed_by == "rows":
        inequalities[0] = is_bound / scales
    heights, is_tight = (
        np.stack([inequalities @ best, inequalities @ start]),
        some(family.inequalities, tight),
    )
    sizes = np.linalg.norm(inequalities * scales, axis=1)
    limits = _rounded_up(heights.max(axis=0) + ~is_tight * sizes * random.exponential(size=len(sizes)), dtype)
    on_inequalities = unit_pull(inequalities, multipliers(is_tight & (heights[0] >= heights[1])))
    limits[1:] = np.where(some(len(sizes) - 1, 0.1) & (on_inequalities[1:] == 0), np.inf, limits[1:])
    pull = pull + on_equalities @ equalities + on_inequalities @ inequalities

    def matrix_of_rank(rank, size):
        basis = np.linalg.qr(random.normal(size=(size, size)))[0]
        return (
            (np.arange(size) < rank)[:, None]
            * np.logspace(0, -random.uniform(0, 1 + decades / 3), size)[:, None]
            * basis
        )

    rank = bound if closed_by == "curved" else random.integers(bound + 1)
    mixing = matrix_of_rank(rank, bound) / scales[:bound]
    middle = (best + start) / 2 + random.choice([0.1, 1]) * scales * random.normal(size=n)
    data = {"lower": lower, "upper": upper, "equalities": equalities, "values": values}
    data |= {
        "inequalities": inequalities,
        "limits": limits,
        "start": start,
        "best": best,
        "radius": 1,
        "scales": scales,
    }
    if family.curved == "sublevel":
        origin = start if shape == 1 and some(1, 0.3) else middle
        data |= {"mixing": mixing, "origin": origin, "height": 0, "p": random.uniform(1.2, 6)}
    else:
        data |= {"metric": mixing.T @ mixing * spread(), "center": middle}
    data = {name: np.asarray(value, dtype) for name, value in data.items()} | {"shape": np.asarray(shape)}
    wide = widened(data)
    for index, name in enumerate(["height", "radius"] if family.curved == "sublevel" else ["radius"]):
        at_best, at_start = (curved_values(family, wide, point)[index][0] for point in (best, start))
        size = max(abs(at_best), abs(at_start))
        # A curved member through both points could meet the others in their chord alone.
        is_tight = some(1, 0.7)[0] and size > 0 and rank > 0 and np.any(chord[:bound] != 0)
        height = max(at_best, at_start) + (0 if is_tight else (size or 1) * random.choice([0.01, 1, 100]))
        data[name] = _rounded_up(height if name == "height" else np.sqrt(2 * height), dtype)
        if is_tight and at_best >= at_start:
            normal = _slope(lambda x, index=index: curved_values(family, wide, x)[index][0], best, scales)
            pull = pull + normal * unit_pull(normal[None].astype(float), random.choice([0.01, 1, 3]))[0]

    weight, kind = spread(), random.integers(3) if family.curved != "product" else 1
    data["factor"] = (
        matrix_of_rank(n if family.curved == "product" else random.integers(1, n + 1), n) / scales
    )
    data |= {"slope": -weight * pull, "square": weight * (kind == 1), "soft": weight * (kind == 2)}
    data["level"] = weight * random.choice([0.01, 1, -1])
    data = {name: np.asarray(value, int if name == "shape" else dtype) for name, value in data.items()}
    doubt = weight * np.abs(on_equalities) @ np.abs(wide["equalities"] @ best - wide["values"])
    return data, {"doubt": doubt, "closed_by": str(closed_by), "decades": int(decades), "kind": int(kind)}
