"""Badly scaled random problems and a referee for them. `run.py` is the command."""
