"""The solvers that an expert would pick instead of ours."""
