"""From measured responses to convolution kernels, and how far those may be off."""
