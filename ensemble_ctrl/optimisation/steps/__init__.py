"""Inputs whose samples are whole steps of a converter."""
