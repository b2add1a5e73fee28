"""Rectangular matrices with a row for each sample: stored, sparse, computed in blocks, or known by action."""
