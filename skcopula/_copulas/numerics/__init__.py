"""Log-scale arithmetic and quadrature that several families share."""
