"""A result's variables, which may be larger than memory, and walking them in blocks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A file with more data than this is read on demand.
LOADED_BYTES = 2**28
BLOCK = 2**20


@dataclass(frozen=True)
class Pending:
    """An array that is not held: `values(start, stop)` makes it, or else the runs will fill it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    values: Callable[[int, int], np.ndarray] | None = None


@dataclass
class Variable:
    """A named array of a result. Unless its `data` is `Pending`, slicing that gives an array."""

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


def spread(variable: Variable) -> dict[str, float]:
    """`min`, `mean` and `max` of the finite values, if any, and how many others are `missing`.

    Of those, `infinite` counts any that are `inf`, such as a `first_time` that never came.
    """
    least, most, total, count, infinite = math.inf, -math.inf, 0.0, 0, 0
    size = math.prod(variable.data.shape)
    for block in variable.blocks():
        if not (finite := np.isfinite(block)).all():
            infinite += int(np.isposinf(block).sum())
            block = block[finite]
        if block.size:
            least, most = min(least, float(block.min())), max(most, float(block.max()))
            with np.errstate(over="ignore"):
                part = float(block.sum(dtype=np.float64)) / size
            total += part if math.isfinite(part) else float((block / size).sum())
            count += block.size
    others = {"missing": size - count} | ({"infinite": infinite} if infinite else {})
    if not count:
        return {**others}
    mean = min(max(total * (size / count), least), most)
    return {"min": least, "mean": mean, "max": most, **others}
