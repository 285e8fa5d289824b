"""Bifurcation diagrams: the branches of equilibria over a range of one parameter."""
