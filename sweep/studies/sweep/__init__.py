"""Sweeps: the same outputs at every row of a design."""
