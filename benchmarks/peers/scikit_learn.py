"""scikit-learn's three full-batch solvers of logistic regression, given the multiplier as their penalty."""

import warnings

import numpy as np
import sklearn
from harness.methods import TOLERANCES, SelfStopping
from harness.problem import RTOL
from sklearn.linear_model import LogisticRegression

SOLVERS = ("lbfgs", "newton-cg", "newton-cholesky")
TRIAL_TOLERANCE = 1e-3
"""Its tolerance is on the largest entry of a mean's gradient, which starts not far above this."""


def logistic_peers(design, labels, radius, multiplier):
    # A residual r leaves a gap of about ‖r‖²/2ν, and f ≤ log 2, so no looser tolerance can certify.
    loosest = np.sqrt(2 * multiplier * RTOL * np.log(2)) or TRIAL_TOLERANCE
    tolerances = [tolerance for tolerance in TOLERANCES if tolerance <= 2 * loosest]

    def peer(solver):
        def solve(tolerance):
            penalty = 1 / (multiplier * len(labels)) if multiplier else np.inf
            model = LogisticRegression(
                C=penalty, fit_intercept=False, solver=solver, tol=tolerance, max_iter=10_000
            )
            with warnings.catch_warnings(), sklearn.config_context(assume_finite=True):
                warnings.simplefilter("ignore")
                weights = model.fit(design, labels).coef_[0]
            return weights * (radius / np.linalg.norm(weights)) if multiplier and weights.any() else weights

        return SelfStopping(
            f"scikit-learn {solver}, given ν", solve, tolerances, trial_tolerance=TRIAL_TOLERANCE
        )

    return [peer(solver) for solver in SOLVERS]
