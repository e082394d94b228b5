"""Waveforms as CSV and MAT files."""
