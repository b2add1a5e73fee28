"""From what users give to checked flat arrays and traced functions."""
