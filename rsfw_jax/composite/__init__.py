"""Sets made of other sets, bounds and linear rows."""
