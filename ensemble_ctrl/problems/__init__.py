"""What is asked: targets, weights, limits and distributions."""
