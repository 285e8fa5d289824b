"""Stochastic sweeps: replicates of a jump process at every row of a design."""
