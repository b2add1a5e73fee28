"""The iteration, and the entry points that drive it."""
