"""The reproduction number of a periodic model, along its periodic disease-free solution."""
