"""A primal-dual interior-point method for several constraints. The start need not be feasible."""
