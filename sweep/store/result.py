"""A result as plain arrays, which commands can use without waiting for xarray to load."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.status import Status

if TYPE_CHECKING:
    import xarray

    from sweep.store.damage import Damage

FORMAT = "episweep"
FORMAT_VERSION = 1
# While a file is unfinished, this holds the number of rows that are safely on disk.
PROGRESS = "_progress"
# A file with more data than this is read on demand.
LOADED_BYTES = 2**28
BLOCK = 2**20


@dataclass(frozen=True)
class Pending:
    """An array that is not held: `values(start, stop)` makes it, or else the runs will fill it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    values: Any = None


@dataclass
class Variable:
    """`data` has a shape and a dtype; unless it is `Pending`, slicing it gives an array."""

    dims: tuple[str, ...]
    data: Any
    attrs: dict[str, Any] = field(default_factory=dict)
    is_coord: bool = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.data.shape) * self.data.dtype.itemsize

    def blocks(self) -> Iterator[np.ndarray]:
        """All of the values, a few megabytes at a time."""
        return (np.asarray(self.data[key]) for key in blocks(self.data.shape, BLOCK))


@dataclass
class Result:
    variables: dict[str, Variable]
    attrs: dict[str, Any]
    path: Path | None = None
    close: Callable[[], None] = lambda: None
    # What the call that gave this result did: no runs, if it found the file finished.
    computed: int = 0
    seconds: float = 0.0
    # Compares the whole file with its checksums; None if it has none.
    damage: "Callable[[], list[Damage]] | None" = None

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

    def to_dataset(self) -> "xarray.Dataset":
        from sweep.store.datasets import to_dataset

        return to_dataset(self)


def blocks(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `most` elements that cover an array in its own order."""
    split = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) <= most) - 1
    whole = tuple(slice(0, length) for length in shape[split + 1 :])
    if split < 0:
        yield whole
        return
    step = most // math.prod(shape[split + 1 :])
    for outer in np.ndindex(shape[:split]):
        for start in range(0, shape[split], step):
            part = slice(start, min(start + step, shape[split]))
            yield (*(slice(i, i + 1) for i in outer), part, *whole)


def boxes_between(
    shape: tuple[int, ...], start: int, stop: int, most: int
) -> Iterator[tuple[slice, ...]]:
    """As `blocks`, for the elements from number `start` up to `stop`."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    if not shape and start < stop:
        yield ()
    while shape and start < stop:
        room = min(stop - start, most)
        axis = next(i for i, step in enumerate(strides) if step <= room and not start % step)
        *outer, first = map(int, np.unravel_index(start, shape)[: axis + 1])
        count = min(room // strides[axis], shape[axis] - first)
        yield (*(slice(i, i + 1) for i in outer), slice(first, first + count))
        start += count * strides[axis]


def blank(name: str, dtype: np.dtype) -> Any:
    """What a variable holds for a row that is not computed."""
    return int(Status.NOT_COMPUTED) if name == "status" else np.nan if dtype.kind in "fc" else 0
