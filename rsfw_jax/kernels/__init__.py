"""Kernel-logistic regression: the kernel, the objective and its ball."""
