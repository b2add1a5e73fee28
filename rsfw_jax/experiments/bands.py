"""The mean and spread of a sweep's histories, and their plot."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Band(NamedTuple):
    """Statistics over seeds, one entry for each point of the curves."""

    mean: np.ndarray
    deviation: np.ndarray
    """The sample standard deviation, or zero for a single seed."""
    lowest: np.ndarray
    highest: np.ndarray


def band(curves: ArrayLike) -> Band:
    """The statistics of `curves`, of shape (seeds, points), such as a sweep's `history.value`."""
    table = np.asarray(curves, np.float64)
    if table.ndim != 2 or len(table) == 0:
        raise ValueError(f"curves must have shape (seeds, points) with at least one seed, not {table.shape}")
    failed = np.flatnonzero(~np.isfinite(table).all(axis=1))
    if failed.size:
        raise ValueError(
            f"curves {failed.tolist()} are not finite. Look at those lanes' status, and leave them out."
        )
    deviation = table.std(axis=0, ddof=1) if len(table) > 1 else np.zeros(table.shape[1])
    return Band(table.mean(axis=0), deviation, table.min(axis=0), table.max(axis=0))


def plot_band(axes: Any, x: ArrayLike, curves: ArrayLike, label: str | None = None, **style: Any) -> Any:
    """Draw the mean of `curves` against `x` on Matplotlib `axes`, and return that line.

    The band is one standard deviation to each side, cut to the range of the seeds, so that positive
    curves keep a positive band on a logarithmic axis. `style` goes to `axes.plot`.
    """
    mean, deviation, lowest, highest = band(curves)
    if np.shape(x) != mean.shape:
        raise ValueError(f"x has shape {np.shape(x)}, but each curve has {mean.size} points")
    (line,) = axes.plot(x, mean, label=label, **style)
    lower, upper = np.maximum(mean - deviation, lowest), np.minimum(mean + deviation, highest)
    axes.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    return line
