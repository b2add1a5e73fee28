"""A report on the user's machine: what JAX sees, whether solves are right there, and how fast they are."""

import functools
import os
import platform
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import rsfw_jax as rsfw

from .timings import timings

# 268 MB in float32: larger than a processor's caches, and small for any card.
_TIMED_SHAPE = (16_384, 4_096)
_L2 = 1e-3
_RADIUS = 2.0
_SETTINGS = (
    "JAX_PLATFORMS",
    "XLA_FLAGS",
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_CLIENT_MEM_FRACTION",
    "CUDA_VISIBLE_DEVICES",
)
_RENAMED = {"XLA_PYTHON_CLIENT_MEM_FRACTION": "XLA_CLIENT_MEM_FRACTION"}


class _Finding(NamedTuple):
    name: str
    size: float
    limit: float

    @property
    def holds(self) -> bool:
        return bool(self.size <= self.limit)


def _environment() -> list[str]:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("rsfw-jax", "jax", "jaxlib", "equinox", "optax")
    )
    return [
        packages,
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}",
        *(f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ),
        *(
            f"{old}={os.environ[old]} is deprecated: set {new} instead"
            for old, new in _RENAMED.items()
            if old in os.environ
        ),
    ]


def _devices() -> list[str]:
    precision = "on" if jax.dtypes.canonicalize_dtype(np.float64) == np.float64 else "off"
    lines = [f"backend {jax.default_backend()}, processes {jax.process_count()}, x64 {precision}"]
    for device in jax.local_devices():
        limit = (device.memory_stats() or {}).get("bytes_limit")
        memory = "" if limit is None else f", at most {limit / 1e9:.1f} GB for JAX"
        lines.append(f"device {device.id}: {device.device_kind}{memory}")
    if jax.default_backend() == "cpu":
        lines.append("JAX uses no GPU here. For an NVIDIA card, install the cuda13 or cuda12 extra.")
    return lines


def _quadratic_on_ball() -> list[_Finding]:
    """Check a trust-region subproblem against the solution from the root of its secular equation."""
    generator = np.random.default_rng(0)
    factor = generator.normal(size=(200, 100))
    hessian, linear = (
        (factor.T @ factor / 200).astype(np.float32),
        generator.normal(size=100).astype(np.float32),
    )
    objective = rsfw.Quadratic(hessian, linear)
    solution = rsfw.minimize(objective, jnp.zeros(100, jnp.float32), rsfw.Ball(_RADIUS), sections=rsfw.Full())

    def shifted(shift: float) -> np.ndarray:
        return -np.linalg.solve(hessian + shift * np.eye(100), linear)

    def value(x: np.ndarray) -> float:
        return float(x @ hessian @ x / 2 + linear @ x)

    best = value(shifted(brentq(lambda shift: np.linalg.norm(shifted(shift)) - _RADIUS, 0, 100)))
    x = np.asarray(solution.x, np.float64)
    return [
        _Finding("failed runs", int(~solution.success), 0),
        _Finding("distance from the optimal value", abs(value(x) / best - 1), 1.1e-4),
        _Finding("error of the value", abs(float(solution.value) / value(x) - 1), 1e-5),
        _Finding("infeasibility", max(float(np.linalg.norm(x)) / _RADIUS - 1, 0), 1e-5),
    ]


def _kernel_problem(size: int, width: int) -> rsfw.KernelLogistic:
    features = np.random.default_rng(0).standard_normal((size, width), np.float32) / np.float32(width**0.5)
    return rsfw.KernelLogistic(rsfw.FeatureKernel(features), features[:, 0] > 0, _L2)


def _kernel_findings(objective: rsfw.KernelLogistic, solution: rsfw.Solution) -> list[_Finding]:
    """The value, the norm and the Frank-Wolfe gap of each returned point, recomputed by NumPy."""
    features = np.asarray(objective.kernel.features, np.float64)
    labels = np.where(features[:, 0] > 0, 1, -1)
    weights = np.atleast_2d(np.asarray(solution.x, np.float64)) @ features
    margins, norms = labels * (weights @ features.T), np.linalg.norm(weights, axis=1)
    values = np.logaddexp(0, -margins).mean(axis=1) + _L2 / 2 * norms**2
    gradients = -labels * expit(-margins) @ features / len(labels) + _L2 * weights
    gaps = np.sum(gradients * weights, axis=1) + _RADIUS * np.linalg.norm(gradients, axis=1)
    return [
        _Finding("error of the value", np.max(np.abs(np.asarray(solution.value) / values - 1)), 1e-5),
        _Finding("gap above its certificate", np.max(np.maximum(gaps - np.asarray(solution.gap), 0)), 1e-6),
        _Finding("infeasibility", np.maximum(norms.max() / _RADIUS - 1, 0), 1e-5),
        _Finding("failed runs", int(np.sum(~solution.success)), 0),
    ]


def _guided_kernel() -> list[_Finding]:
    objective = _kernel_problem(2048, 256)
    solution = rsfw.minimize(objective, jnp.zeros(2048, jnp.float32), objective.rkhs_ball(_RADIUS))
    return _kernel_findings(objective, solution)


def _haar_sweep() -> list[_Finding]:
    objective, start = _kernel_problem(256, 32), jnp.zeros(256, jnp.float32)
    runs = rsfw.sweep(objective, start, objective.rkhs_ball(_RADIUS), seeds=4, sections=rsfw.Haar(8))
    return _kernel_findings(objective, runs)


_CHECKS: dict[str, Callable[[], list[_Finding]]] = {
    "quadratic on a ball, full oracle": _quadratic_on_ball,
    "kernel-logistic, guided sections": _guided_kernel,
    "kernel-logistic, sweep of Haar sections": _haar_sweep,
}


def _verdict(name: str) -> tuple[list[str], bool]:
    findings = _CHECKS[name]()
    holds = all(finding.holds for finding in findings)
    details = [
        f"       {finding.name}: {finding.size:.2g} (limit {finding.limit:.2g})"
        + ("" if finding.holds else " <--")
        for finding in findings
    ]
    return [f"{'ok  ' if holds else 'FAIL'} {name}", *details], holds


def _guarded(name: str, part: Callable[[], tuple[list[str], bool]]) -> tuple[list[str], bool]:
    """`part()`, with any exception reported as a failure: a broken GPU driver can raise anything."""
    try:
        return part()
    except Exception as error:
        return [f"FAIL {name}: {type(error).__name__}: {error}"], False


def report() -> tuple[str, bool]:
    """The text to paste into an issue, and whether every check passed. Speed is reported, never judged."""
    parts = [(_environment(), True), _guarded("devices", lambda: (_devices(), True))]
    parts.append((["", "Solves in float32, against NumPy in float64:"], True))
    parts += [_guarded(name, functools.partial(_verdict, name)) for name in _CHECKS]
    parts += [([""], True), _guarded("timing", lambda: (timings(_kernel_problem(*_TIMED_SHAPE)), True))]
    healthy = all(holds for _, holds in parts)
    ending = "All checks passed." if healthy else "Some checks FAILED. Please put this report in an issue."
    return "\n".join([*(line for lines, _ in parts for line in lines), "", ending]), healthy
