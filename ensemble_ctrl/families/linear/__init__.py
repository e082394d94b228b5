"""Families whose members are linear."""
