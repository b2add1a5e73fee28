"""Dense NumPy references that share no code with the package."""

import numpy as np


def haar_rows(generator, n, d, batch=()):
    """Orthonormal rows that span a uniformly random subspace, of shape batch + (d, n)."""
    return np.linalg.qr(generator.standard_normal((*batch, n, d))).Q.mT


def section_lmo(metric, radius, center, x, g, rows):
    """The minimiser of <g, s> over s in x + span(rows) with (s - center)' metric (s - center) <= radius².

    `metric` is a matrix or its diagonal, and `center` may be None. `rows` has shape batch + (d, n) and need
    only be linearly independent; the identity gives the full oracle. Returns x where the section misses g.
    """
    metric, x, g, rows = (np.asarray(array, dtype=np.float64) for array in (metric, x, g, rows))
    if metric.ndim == 1:
        metric = np.diag(metric)
    offset = x if center is None else x - np.asarray(center, dtype=np.float64)
    gram = rows @ metric @ rows.mT
    normal, gradient = rows @ (metric @ offset), rows @ g
    to_middle = -np.linalg.solve(gram, normal[..., None])[..., 0]
    downhill = -np.linalg.solve(gram, gradient[..., None])[..., 0]
    level = np.maximum(float(radius) ** 2 - offset @ metric @ offset - np.vecdot(normal, to_middle), 0.0)
    slope = -np.vecdot(gradient, downhill)
    length = np.sqrt(level / np.where(slope > 0, slope, 1.0))
    coordinates = np.where((slope > 0)[..., None], to_middle + length[..., None] * downhill, 0.0)
    return x + np.einsum("...d,...dn->...n", coordinates, rows)
