"""Integration of many nonlinear systems at once, with error control."""
