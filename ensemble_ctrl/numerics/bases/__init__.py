"""Polynomials, piecewise polynomials, and the spaces of inputs made from them."""
