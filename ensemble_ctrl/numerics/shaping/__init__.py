"""Trains of positive impulses that leave a set of modes still."""
