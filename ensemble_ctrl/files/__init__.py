"""Reading and writing labelled arrays."""
