"""The parts of R0: the split into infections and transitions, and the algebra on it."""
