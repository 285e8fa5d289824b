"""From formulas such as `peak(I)` or `elasticity(R0, beta)` to a computation on many rows."""

from sweep.outputs.formulas import named
from sweep.outputs.plan import Plan

__all__ = ["Plan", "named"]
