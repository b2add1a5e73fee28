"""Tables and a picture, made from a results file alone."""
