"""The changes of variables that make a well-conditioned problem a badly scaled one."""

from typing import NamedTuple

import numpy as np

from .extended import wide

MOST_DECADES = 12


class Redraw(Exception):
    """Rounding to the dtype left no valid problem: a metric is indefinite, say, or no start is inside."""


class Frame(NamedTuple):
    """z = whiten @ x is well scaled, and x = axes @ z."""

    kind: str
    whiten: np.ndarray
    axes: np.ndarray


class Draw:
    """One problem's random numbers, size, dtype, and the decades by which its axes may differ."""

    def __init__(self, generator, n, dtype):
        self.generator, self.n, self.dtype, self.eps = generator, n, dtype, float(np.finfo(dtype).eps)
        digits = -np.log10(self.eps)
        limit = self.choice([digits / 4, min(0.8 * digits, MOST_DECADES), MOST_DECADES], [0.45, 0.4, 0.15])
        self.decades = generator.uniform(0, limit)
        self.notes = [f"{self.decades:.1f} decades"]

    def choice(self, options, chances=None):
        return options[self.generator.choice(len(options), p=chances)]

    def chance(self, probability):
        return self.generator.random() < probability

    def power(self, low, high, size=None):
        return 10 ** self.generator.uniform(low, high, size)

    def normal(self, *shape):
        return self.generator.normal(size=shape)

    def unit(self, size):
        vector = self.normal(size)
        return vector / np.linalg.norm(vector)

    def rounded(self, array):
        """`array` as the solver will see it."""
        return np.asarray(array).astype(self.dtype)

    def scales(self):
        """Numbers `decades` apart: spread evenly, or with one far above or below the rest."""
        exponents = self.generator.random(self.n) * self.choice([1, 0.05], [0.6, 0.4])
        exponents[:2] = 0, 1
        exponents = self.generator.permutation(exponents - 0.5) * self.choice([-1, 1])
        return 10 ** (self.decades * exponents)

    def rows(self, count):
        """Orthonormal columns, of which the first is constant, like an intercept."""
        return np.linalg.qr(np.c_[np.ones(count), self.normal(count, self.n - 1)])[0]

    def frame(self, kind=None):
        kind = kind or self.choice(["aligned", "rotated", "dated"])
        if kind == "dated":
            # Columns offset + spread·noise beside an intercept, such as raw years or Unix times.
            whiten = np.eye(self.n)
            for column in 1 + self.generator.permutation(self.n - 1)[: self.choice([1, 1, 2])]:
                share = self.generator.uniform(0, 0.6)
                whiten[[0, column], column] = 10**self.decades, 10 ** (share * self.decades)
            axes = np.diag(1 / np.diag(whiten))
            axes[0, 1:] = -whiten[0, 1:] / np.diag(whiten)[1:]
            return Frame(kind, whiten, axes)
        scales = self.scales()
        turn = np.linalg.qr(self.normal(self.n, self.n))[0] if kind == "rotated" else np.eye(self.n)
        return Frame(kind, scales[:, None] * turn.T, turn / scales)

    def center(self, axes):
        """The origin, or a point up to a hundred of the set's radii from it."""
        return self.rounded(axes @ self.normal(self.n) * self.power(-1, 1.5) * self.chance(0.6))

    def definite(self, matrix, axes):
        """`matrix`, which `axes` whiten, rounded. It must stay positive definite."""
        matrix = self.rounded((matrix + matrix.T) / 2)
        worst = self.eps * np.linalg.norm(abs(axes).T @ abs(matrix) @ abs(axes))
        if worst > 0.1 and np.linalg.eigvalsh((axes.T @ wide(matrix) @ axes).astype(float))[0] < 0.5:
            raise Redraw
        return matrix
