"""From a formula such as peak(I) to a batched computation."""
