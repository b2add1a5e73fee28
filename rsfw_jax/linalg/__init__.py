"""Operators, products and small dense solves. Imports nothing else of the package."""
