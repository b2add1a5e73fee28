"""From the transform's arguments to its parts: one for each set, and one for each free part."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..composite.linear import Bounds
from ..composite.product import Product
from ..driver.assembly import Specification
from ..inputs import checks
from ..inputs.closures import trace_schedule
from ..inputs.layout import Layout
from ..inputs.snapshots import trace_objective
from ..objectives.function import FunctionObjective
from ..runtime.trees import cast
from ..sections.base import SectionFamily
from ..sections.guided import Guided
from ..sets.base import ConvexSet
from ..steps.base import Rule, StepRule
from ..steps.formulas import Scheduled
from .leafwise.choice import has_leafwise_step, in_ellipsoid, is_diagonal_ellipsoid, leafwise_set
from .leaves import checked_layout, has_entries
from .parts import LeafwisePart, Rate, SectionPart
from .rules import TrainingStep, WithoutValueFn, missing_argument


def members(constraint: ConvexSet | None, variable: Any = None) -> Iterator[tuple[ConvexSet | None, Any]]:
    """The sets within nested products, in the order of the leaves, each with its part of `variable`."""
    if not isinstance(constraint, Product):
        yield constraint, variable
        return
    for member, part in _parts(constraint, constraint.sets if variable is None else variable):
        yield from members(member, None if variable is None else part)


def _parts(product: Product, variable: Any) -> list[tuple[ConvexSet | None, Any]]:
    """`product.parts(variable)`, or failing that a match of one set to each leaf by path.

    Flax NNX needs the second, since it wraps each array for `init` but not for `update`.
    """
    try:
        return product.parts(variable)
    except ValueError:
        sets = jax.tree.leaves_with_path(
            product.sets, is_leaf=lambda node: isinstance(node, ConvexSet | None)
        )
        leaves = jax.tree.leaves_with_path(variable)
        pairs = list(zip(sets, leaves, strict=False))
        if len(sets) != len(leaves) or any(a[: len(b)] != b[: len(a)] for (a, _), (b, _) in pairs):
            raise
        return [(member, leaf) for (_, member), (_, leaf) in pairs]


class Plan(NamedTuple):
    """The transform's arguments. `sets` holds the `members` of `constraint`, ready for use."""

    constraint: ConvexSet
    sets: list[ConvexSet | None]
    sections: SectionFamily
    rule: Rule | None
    learning_rate: Any

    def is_leafwise(self, member: ConvexSet | None) -> bool:
        return self.is_scaled(member) or (
            self._is_plain and is_diagonal_ellipsoid(member) and isinstance(self.rule, Scheduled)
        )

    def is_scaled(self, member: ConvexSet | None) -> bool:
        """Whether `member` takes the scaled step, which has a learning rate, and not a Frank-Wolfe step."""
        return member is None or (self._is_plain and self.rule is None and has_leafwise_step(member))

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.sections, Guided) and self.sections.preconditioner is None

    def spans(self, params: Any) -> list[tuple[slice, Layout | None]]:
        """For each set, its slice of the list of leaves, and their layout, or None if they are empty."""
        found, start = [], 0
        for _, part in members(self.constraint, params):
            count = len(jax.tree.leaves(part))
            found.append((slice(start, start + count), checked_layout(part) if has_entries(part) else None))
            start += count
        return found

    def part(
        self, member: ConvexSet | None, layout: Layout, context: "UpdateContext | None"
    ) -> LeafwisePart | SectionPart:
        """The part that takes `member`'s step. Without `context`, a `SectionPart` can only `start`."""
        if self.is_scaled(member):
            return LeafwisePart(layout, leafwise_set(member, layout), isinstance(member, Bounds))
        if self.is_leafwise(member):
            conformed: Any = member and member.conformed_to(layout)
            return LeafwisePart(layout, in_ellipsoid(conformed, layout, is_frank_wolfe=True))
        rule = TrainingStep() if self.rule is None and isinstance(self.sections, Guided) else self.rule
        objective = FunctionObjective(_unknown_value)
        if context is not None and rule is not None and rule.evaluates_objective:
            if context.extras.get("value_fn") is not None:
                objective = context.objective(layout)
            elif isinstance(rule, StepRule):
                value = context.extras.get("value")
                rule = WithoutValueFn(rule, None if value is None else checks.real_array(value, "value", 0))
            else:
                raise missing_argument(rule, "value_fn")
        return SectionPart(layout, Specification.of(objective, member, self.sections, rule, layout))

    def rate(self, member: ConvexSet | None, layout: Layout) -> Rate:
        """The step size or learning rate of a `member` that `is_leafwise`."""

        def fitted(rate: Any, name: str) -> Any:
            return trace_schedule(rate, name, layout.flat) if callable(rate) else cast(rate, layout.dtype)

        if isinstance(self.rule, Scheduled) and member is not None:
            return Rate(Scheduled(fitted(self.rule.schedule, "the step schedule")), None)
        return Rate(None, fitted(self.learning_rate, "learning_rate"))


class UpdateContext(NamedTuple):
    """What a part's rule may see: the extra arguments of `update`, and the leaves around its own."""

    extras: dict[str, Any]
    structure: Any
    before: Callable[[], list[Array]]
    """Returns the leaves of the earlier parts, with their updates applied."""
    after: list[Array]

    def objective(self, layout: Layout) -> FunctionObjective:
        """`value_fn` of one part, given the extra arguments that its signature names, as optax does."""
        value_fn = checks.function(self.extras["value_fn"], "value_fn")
        names = list(inspect.signature(value_fn).parameters)[1:]
        keywords = {name: self.extras[name] for name in names if name in self.extras}
        others = jax.tree.unflatten(
            self.structure, [*self.before(), *[_OWN] * len(layout.shapes), *self.after]
        )
        try:
            return FunctionObjective(
                trace_objective(jax.tree_util.Partial(_call, value_fn, keywords, others), (), layout)
            )
        except Exception as error:
            if not any(map(_is_masked, jax.tree.leaves(others, is_leaf=_is_masked))):
                raise
            raise ValueError(
                "value_fn failed on the parameters that optax.partition or optax.masked passes on, which "
                "lack the other groups' leaves. Give the groups their sets with one rsfw.Product instead."
            ) from error


_OWN = "a leaf of the part that is taking its step"


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _unknown_value(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


def _call(function: Callable[..., Any], keywords: dict[str, Any], others: Any, part: Any) -> Any:
    fill = functools.partial(next, iter(jax.tree.leaves(part)))
    return function(jax.tree.map(lambda leaf: fill() if isinstance(leaf, str) else leaf, others), **keywords)
