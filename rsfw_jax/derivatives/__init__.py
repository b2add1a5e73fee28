"""Derivatives of a solution with respect to the problem's data."""
