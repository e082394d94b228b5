"""Families from Functional Mock-up Units."""
