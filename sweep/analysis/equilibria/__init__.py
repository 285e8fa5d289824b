"""Equilibria: finding them, their stability, and how they move with a parameter."""
