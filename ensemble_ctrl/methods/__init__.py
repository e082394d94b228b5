"""One file per way of finding an input, and what they share."""
