"""One run: the iteration, the loop around it, and its result."""
