"""The functions that the package exports: their signatures and documentation, and no numerics."""
