"""A result as plain arrays, which commands can use without waiting for xarray to load."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.status import Status
from sweep.store.variables import LOADED_BYTES, Variable

if TYPE_CHECKING:
    import xarray

FORMAT = "episweep"
FORMAT_VERSION = 1
# While a file is unfinished, this holds the number of rows that are safely on disk.
PROGRESS = "_progress"


@dataclass(frozen=True)
class Damage:
    """A part of a file that is not as it was written.

    Attributes:
        variable: None for an attribute of the whole file.
        attribute: None for values, or for a variable that is lost or has other dimensions.
        along, first, last: the values are among these runs (`along` is "run") or these entries of
            that dimension, counted from 0.
    """

    variable: str | None
    attribute: str | None = None
    along: str | None = None
    first: int | None = None
    last: int | None = None

    def __str__(self) -> str:
        if self.attribute:
            owner = f" of {self.variable}" if self.variable else ""
            return f'the attribute "{self.attribute}"{owner}'
        if self.along is None:
            return str(self.variable)
        one, many = ("run", "runs") if self.along == "run" else ("entry", "entries")
        if self.first == self.last:
            return f"{self.variable} at {one} {self.first:,}"
        return f"{self.variable} within {many} {self.first:,} to {self.last:,}"


@dataclass
class Result:
    """Variables and attributes, in memory or read on demand from the open file at `path`."""

    variables: dict[str, Variable]
    attrs: dict[str, Any]
    path: Path | None = None
    close: Callable[[], None] = lambda: None
    # What the call that gave this result did: no runs, if it found the file finished.
    computed: int = 0
    seconds: float = 0.0
    # Compares the whole file with its checksums; None if it has none.
    damage: Callable[[], list[Damage]] | None = None

    @property
    def sizes(self) -> dict[str, int]:
        return {
            dim: length
            for variable in self.variables.values()
            for dim, length in zip(variable.dims, variable.data.shape, strict=True)
        }

    @property
    def nbytes(self) -> int:
        return sum(variable.nbytes for variable in self.variables.values())

    def to_dataset(self, most_loaded: int | None = None) -> "xarray.Dataset":
        """A file with more bytes than `most_loaded` is read on demand."""
        from sweep.store.datasets import to_dataset

        return to_dataset(self.variables, self.attrs, self.path, self.close, most_loaded)


def from_dataset(dataset: "xarray.Dataset") -> Result:
    variables = {
        str(name): Variable(
            tuple(map(str, variable.dims)),
            variable.values if variable.nbytes <= LOADED_BYTES else variable,
            dict(variable.attrs),
            name in dataset.coords,
        )
        for name, variable in dataset.variables.items()
    }
    return Result(variables, {str(key): value for key, value in dataset.attrs.items()})


def blank(name: str, dtype: np.dtype) -> float:
    """What a variable holds for a row that is not computed."""
    return int(Status.NOT_COMPUTED) if name == "status" else np.nan if dtype.kind in "fc" else 0
