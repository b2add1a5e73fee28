"""Helpers for JAX itself: precision, lanes of `vmap`, devices, compiled programs and their lifetimes."""
