"""Several constraints at once: a central path through their interior, and its certificates."""
