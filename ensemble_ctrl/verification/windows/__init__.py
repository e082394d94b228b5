"""Following the members through a window of time, and finding the highest of them there."""
