"""Bifurcation diagrams: the branches of equilibria in one parameter, and their curves in two."""
