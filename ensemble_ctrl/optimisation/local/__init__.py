"""The outer loop for families that are not linear, whose optima are local."""
