"""R0, equilibria, stability, bifurcation and global sensitivity."""
