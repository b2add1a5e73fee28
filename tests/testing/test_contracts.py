"""Each contract passes sound parts, built-in and a user's, and names the fault in unsound ones."""

import dataclasses
import runpy

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DESIGN, LEAST_SQUARES, METRIC, TARGETS, N, solve_conic
from places import ROOT

import rsfw_jax as rsfw
from rsfw_jax import extend, testing

OWN_SET, OWN_OBJECTIVE = (
    runpy.run_path(str(ROOT / "examples" / f"own_{name}.py")) for name in ("set", "objective")
)
CLASSES = np.eye(2)[(TARGETS > 0).astype(int)]


class Softmax(extend.StructuredObjective):
    """A loss with several outputs: its image has an axis of samples and one of classes."""

    def image(self, rows):
        return jnp.einsum("sp,...pc->...sc", DESIGN[:, :4], rows.dense.reshape(*rows.dense.shape[:-1], 4, 2))

    def value(self, x, image):
        return -jnp.sum(CLASSES * jax.nn.log_softmax(image))


@pytest.mark.parametrize(
    "objective",
    [
        LEAST_SQUARES,
        rsfw.Quadratic(METRIC, np.ones(N)),
        rsfw.KernelLogistic(rsfw.FeatureKernel(DESIGN[:N], 0.1), TARGETS[:N] > 0, 0.1),
        rsfw.LabeledSquaredLoss([1, 1, 4], [1.0, 2, 3]),
        rsfw.FiniteSum(lambda x, row: jnp.cosh(x @ row), DESIGN, 4),
        Softmax(),
    ],
    ids=lambda objective: type(objective).__name__,
)
def test_sound_objectives_pass(objective):
    testing.check_objective(objective, np.full(N, 0.05))


def test_a_loss_with_several_outputs_is_solved():
    weights = cp.Variable((4, 2))
    scores = DESIGN[:, :4] @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(CLASSES, scores))
    solution = rsfw.minimize(Softmax(), np.zeros(N), rsfw.Ball(0.3))
    assert solution.value == pytest.approx(solve_conic(loss, [cp.norm(weights, "fro") <= 0.3]), rel=1e-6)


@pytest.mark.parametrize(
    ("members", "promise"),
    [
        ({"image": lambda self, rows: rows.dense @ self.design.T + 1}, "linear"),
        ({"adjoint": lambda self, weights, like: 2 * weights @ self.design}, "adjoint"),
        ({"value": lambda self, x, image: -image @ image}, "is_convex"),
        ({"is_quadratic": True}, "is_quadratic"),
    ],
)
def test_unsound_objectives_fail(members, promise):
    objective = type("Unsound", (OWN_OBJECTIVE["Logistic"],), members)(jnp.asarray(DESIGN), np.sign(TARGETS))
    with pytest.raises(AssertionError, match=promise):
        testing.check_objective(objective, np.full(N, 0.05))


def test_the_examples_are_short_and_agree_with_the_built_in_parts():
    for example in (OWN_SET, OWN_OBJECTIVE):
        with open(example["__file__"], encoding="utf-8") as file:
            assert len(file.readlines()) < 60
    x = cp.Variable(8)
    optimum = solve_conic(cp.sum_squares(x - 1), [np.linspace(1, 50, 8) @ x**2 <= 1])
    assert OWN_SET["main"]().value == pytest.approx(optimum, rel=1e-6)
    objective, solution = OWN_OBJECTIVE["main"]()
    loss = cp.mean(cp.logistic(-cp.multiply(np.asarray(objective.signs), np.asarray(objective.design) @ x)))
    assert solution.value == pytest.approx(solve_conic(loss, [cp.norm(x) <= 1]), rel=1e-6)


def test_a_set_whose_parts_disagree_fails():
    class Shallow(OWN_SET["WeightedBall"]):
        def constraint_functions(self, like):
            return (
                type("Tilted", (OWN_SET["Energy"],), {"gradient": lambda _, point: point.vector})(
                    self.weights, self.radius
                ),
            )

    with pytest.raises(AssertionError, match="gradient and slopes"):
        testing.check_set(Shallow(jnp.arange(1.0, 4), jnp.array(1.0)), np.zeros(3))


class Momentum(extend.SectionFamily):
    """The iterate, the residual and the last step."""

    is_guided = True

    def count_rows(self, size):
        return 3

    def init_memory(self, position, key):
        return jnp.zeros_like(position.point.vector)

    def choose_section(self, position, memory, key):
        rows = jnp.stack([position.point.vector, position.gradient().residual, memory])
        return extend.Section.along(position, extend.Rows(rows)), memory

    def record_move(self, memory, position, move):
        return move.point.vector - position.point.vector


class Relaxed(extend.Rule):
    """The mean of the last step size and the exact one for a quadratic."""

    def init_memory(self, dtype):
        return jnp.zeros((), dtype)

    def take_step(self, section, memory):
        segment = rsfw.Segment.frank_wolfe(section)
        exact = jnp.clip(segment.gap / jnp.maximum(segment.curvature(), 1e-30), 0, 1)
        move = segment.move_by((exact + jnp.minimum(memory, exact)) / 2)
        return move, move.step_size


class Growing(Momentum):
    def record_move(self, memory, position, move):
        return jnp.concatenate([memory, memory])


class Overshooting(Relaxed):
    def take_step(self, section, memory):
        segment = rsfw.Segment.frank_wolfe(section)
        return segment.move_to(segment.probe(memory + 1.5)), memory


class Blind(rsfw.Sections):
    def draw(self, key, n, dtype):
        return jnp.eye(2, n, dtype=dtype)


def test_a_users_family_and_rule_pass():
    testing.check_sections(Momentum())
    testing.check_rule(Relaxed())


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        rsfw.Guided(),
        rsfw.Haar(2),
        rsfw.SparseSign(3),
        rsfw.Full(),
        rsfw.Corrective(),
        rsfw.Backtracking(),
        rsfw.OpenLoop(),
        rsfw.ShortStep(3.0),
    ],
    ids=lambda part: type(part).__name__,
)
def test_built_in_families_and_rules_pass(part):
    (testing.check_rule if isinstance(part, extend.Rule) else testing.check_sections)(part, dtype=np.float32)


@pytest.mark.parametrize(
    ("check", "part", "promise"),
    [
        (testing.check_sections, Growing(), "keep its shape"),
        (testing.check_sections, Blind(), "reach the optimum"),
        (testing.check_rule, Overshooting(), "stay in the set"),
    ],
)
def test_unsound_families_and_rules_fail(check, part, promise):
    with pytest.raises(AssertionError, match=promise):
        check(part)


def test_a_centre_outside_the_set_is_named():
    class Adrift(OWN_SET["WeightedBall"]):
        def build_geometry(self, start):
            return dataclasses.replace(super().build_geometry(start), depths=(), center=jnp.ones_like(start))

    with pytest.raises(AssertionError, match="center of the set's Geometry must lie strictly inside"):
        testing.check_set(Adrift(jnp.arange(1.0, 4), jnp.array(1.0)), np.zeros(3))
    with pytest.raises(TypeError, match="depths must be a tuple"):
        extend.Geometry(constraints=(), oracle=None, depths=jnp.ones(()))
