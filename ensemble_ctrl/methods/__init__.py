"""One file for each public way of finding an input."""
