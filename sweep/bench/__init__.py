"""Measuring speed and error on this machine."""
