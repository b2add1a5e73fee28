"""A check of the runs that `rsfw reproduce` stores."""

import numpy as np


def assert_certificates_hold(panel, certified=True):
    """No run ends below another's certified lower bound, and the last run ends lowest."""
    finals = np.array([curve[-1] for run in panel.runs for curve in run.values])
    gaps = np.array([gap for run in panel.runs for gap in run.gaps[-1]])
    assert np.max(finals - gaps) <= finals.min() + 1e-6
    assert set(panel.runs[-1].statuses) == {"SUCCESS"} or not certified
    assert finals[-1] <= finals.min() + 1e-4
