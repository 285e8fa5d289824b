"""Runs any task on any design: in chunks, on threads or a cluster, into memory or a file."""

from sweep.runner.execution import carry_out, execute

__all__ = ["carry_out", "execute"]
