"""Results, in memory and in HDF5 files."""

from sweep.store.reader import open_result, read
from sweep.store.result import Result
from sweep.store.saving import save
from sweep.store.variables import Variable

__all__ = ["Result", "Variable", "open_result", "read", "save"]
