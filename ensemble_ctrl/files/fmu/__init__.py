"""Functional Mock-up Units: their archives, their descriptions and their native code."""
