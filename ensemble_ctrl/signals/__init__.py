"""The input, and how samples, functions and tables become one."""
