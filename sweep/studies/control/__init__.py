"""Optimal control as a kind of study: its task, the variables of its result, and its outputs."""
