"""Global sensitivity: which parameters the spread of each output comes from."""
