"""The projected Newton method over a ball or a diagonal ellipsoid."""
