"""Exact steps of many linear systems at once."""
