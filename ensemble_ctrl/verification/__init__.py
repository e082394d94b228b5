"""Simulation of a family, and the evidence that an input does its job."""
