"""The reproducing kernel, the error theory and the controllability diagnosis."""
