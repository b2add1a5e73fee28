"""The full oracle and the certificate of a set that is known by its constraint function alone."""
