"""Evaluating and integrating a batch of runs."""
