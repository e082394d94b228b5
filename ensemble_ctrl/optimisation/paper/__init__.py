"""What the paper's own methods need: the equations at the moments, and runs of the three flows."""
