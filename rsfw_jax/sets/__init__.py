"""Feasible sets: what users construct, and the geometries through which the iteration sees them."""
