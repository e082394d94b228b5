"""Families from MATLAB's models."""
