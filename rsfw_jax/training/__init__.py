"""The iteration as an optax transform."""
