"""The largest value of a function over a box of parameters."""
