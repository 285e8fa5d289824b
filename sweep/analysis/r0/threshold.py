"""Another name of `ReproductionNumber`."""

from sweep.analysis.r0.reproduction import ReproductionNumber as Threshold

__all__ = ["Threshold"]
