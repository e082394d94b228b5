"""The model objects in MATLAB's files."""
