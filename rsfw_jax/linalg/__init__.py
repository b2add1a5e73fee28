"""Linear algebra: products, operators, factorisations and conjugate gradients."""
