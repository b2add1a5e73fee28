"""How a problem is posed, and how its methods are checked and timed."""
