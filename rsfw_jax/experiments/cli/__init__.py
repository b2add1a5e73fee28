"""The `rsfw` command."""

from rsfw_jax.experiments.cli.commands import main

__all__ = ["main"]
