"""Designs: which parameter values to run. Any range of rows is made on demand."""

from sweep.design.base import Design
from sweep.design.grids import Axis, Grid, grid
from sweep.design.samples import KINDS, Sample, sample
from sweep.design.tables import Table, table

__all__ = ["KINDS", "Axis", "Design", "Grid", "Sample", "Table", "grid", "sample", "table"]
