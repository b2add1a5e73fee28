"""What an objective may ask of its data matrix, whatever form that has."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..inputs.layout import Layout
from ..linalg.gram import rows_at, upper_gram, upper_gram_of_rows
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..runtime.causes import no_fault
from ..runtime.devices.placement import num_devices
from ..runtime.trees import cast


class Design(eqx.Module):
    """A matrix A of shape (n, p). Its products take one row, or any array of rows."""

    @property
    def has_rows(self) -> bool:
        """Whether `take` is defined."""
        return False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def forward(self, coefficients: Array) -> Array:
        """`coefficients @ A.T`: a prediction for each sample."""

    @abc.abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """`weights @ A`: a weighted sum of the rows."""

    def adjoint_of(self, rows: Rows) -> Array:
        """As `adjoint`, for rows whose structure may make the product cheap."""
        return self.adjoint(rows.dense)

    def normal(self, coefficients: Array, weights: Array) -> Array:
        """The product with Aᵀ·diag(weights)·A."""
        return self.adjoint(weights * self.forward(coefficients))

    def column_squares(self, weights: Array) -> Array | None:
        """`weights @ A**2`, if that costs no more than a product."""
        return None

    def take(self, indices: Array) -> Array:
        """These rows, as a dense matrix."""
        raise NotImplementedError

    def row_squares(self) -> Array:
        """The squared length of each row. Only the features of a kernel need it."""
        raise NotImplementedError

    @property
    def can_be_sampled(self) -> bool:
        """Whether a few rows cost less than all of them."""
        return self.has_rows

    def upper_gram(self, weights: Array, stride: Array | int = 1, dtype: Any = None) -> Array:
        """As `linalg.gram.upper_gram_of_rows`."""
        return upper_gram_of_rows(self.take, self.shape[1], weights, stride, dtype)

    def conformed_to(self, layout: Layout) -> "Design":
        """The design for coefficients of this layout: sizes checked, data cast, and functions traced."""
        checks.same_size("a row of design", self.shape[1], layout.size)
        return cast(self, layout.dtype)

    def find_fault(self, like: Array) -> Array:
        """The `Cause`, if something that no constructor could check is wrong. `like` gives the dtype."""
        return no_fault()


class Stored(Design):
    """A dense array, which is neither copied nor transposed."""

    matrix: Array

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), self.matrix.shape[1]

    def forward(self, coefficients: Array) -> Array:
        return times_transpose(coefficients, self.matrix)

    def adjoint(self, weights: Array) -> Array:
        return times(weights, self.matrix)

    def adjoint_of(self, rows: Rows) -> Array:
        return rows.times(self.matrix)

    def column_squares(self, weights: Array) -> Array:
        return weights @ self.matrix**2

    def take(self, indices: Array) -> Array:
        return rows_at(self.matrix, indices)

    def row_squares(self) -> Array:
        return jnp.sum(self.matrix**2, axis=1)

    @property
    def can_be_sampled(self) -> bool:
        """False for a sharded matrix, whose sampled rows would have to move between devices."""
        return num_devices(self.matrix) == 1

    def upper_gram(self, weights: Array, stride: Array | int = 1, dtype: Any = None) -> Array:
        return upper_gram(self.matrix, weights, stride, dtype)


class WithOnes(Design):
    """A design with a last column of ones."""

    design: Design

    @property
    def has_rows(self) -> bool:
        return self.design.has_rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[0], self.design.shape[1] + 1

    def forward(self, coefficients: Array) -> Array:
        return self.design.forward(coefficients[..., :-1]) + coefficients[..., -1:]

    def adjoint(self, weights: Array) -> Array:
        return _with_sums(self.design.adjoint(weights), weights)

    def column_squares(self, weights: Array) -> Array | None:
        squares = self.design.column_squares(weights)
        return None if squares is None else _with_sums(squares, weights)

    def take(self, indices: Array) -> Array:
        return jnp.pad(self.design.take(indices), ((0, 0), (0, 1)), constant_values=1)

    @property
    def can_be_sampled(self) -> bool:
        return self.design.can_be_sampled

    def upper_gram(self, weights: Array, stride: Array | int = 1, dtype: Any = None) -> Array:
        if self.can_be_sampled:
            return super().upper_gram(weights, stride, dtype)
        gram = jnp.pad(self.design.upper_gram(weights, stride, dtype), (0, 1))
        return gram.at[:, -1].set(self.adjoint(weights).astype(gram.dtype))


def _with_sums(totals: Array, weights: Array) -> Array:
    return jnp.concatenate([totals, jnp.sum(weights, axis=-1, keepdims=True)], axis=-1)


def as_design(matrix: Array | Design) -> Design:
    """`matrix` as a `Design`. Public classes keep a user's array as it is, and wrap it only when needed."""
    return matrix if isinstance(matrix, Design) else Stored(matrix)
