"""scikit-learn's three full-batch solvers of logistic regression, given the multiplier as their penalty."""

import warnings

import numpy as np
import sklearn
from harness.methods import TOLERANCES, SelfStopping
from sklearn.linear_model import LogisticRegression

SOLVERS = ("lbfgs", "newton-cg", "newton-cholesky")
LOOSEST_USEFUL = 1e-3
"""Its tolerance is on the largest entry of a mean's gradient, which starts not far above this."""


def logistic_peers(design, labels, radius, multiplier):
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

        tolerances = [tolerance for tolerance in TOLERANCES if tolerance <= LOOSEST_USEFUL]
        return SelfStopping(f"scikit-learn {solver}, given ν", solve, tolerances)

    return [peer(solver) for solver in SOLVERS]
