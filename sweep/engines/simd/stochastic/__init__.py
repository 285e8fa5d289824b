"""Stochastic runs on the SIMD engine, with a replicate in each vector lane."""
