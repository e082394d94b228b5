"""The solver for families that are not linear, whose optima are local."""
