"""A piece is the rows that one thread computes before it reports back."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sweep.store.tally import Tally
from sweep.task import NEGATIVE, Choice, Stop, Worker

# Short enough that a crash loses little, long enough to hide the cost of handing a piece over.
SECONDS = 0.25
_FEWEST = 64


@dataclass
class Piece:
    start: int
    stop: int
    arrays: dict[str, np.ndarray]
    tally: Tally
    seconds: float
    # What the rows add to a file's checksums.
    sums: np.ndarray | None = None
    # The compartments that went negative.
    negative: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Settled:
    """What is decided once for a result, and stored, since the last bits may depend on it."""

    choice: Choice
    device: str
    chunk: int
    # Whether the worker gives the same bits for a row however the rows are divided.
    divisible: bool

    @classmethod
    def of(cls, worker: Worker, chunk: int | None) -> Settled:
        return cls(worker.choice, worker.device, chunk or worker.chunk, worker.divisible)


class Rows(Protocol):
    def rows(self, start: int, stop: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Recipe:
    """The type of each variable that the runs fill, and which of them are columns of the design."""

    dtypes: dict[str, np.dtype]
    columns: dict[str, int]

    def compute(self, worker: Worker, source: Rows, span: range, stop: Stop) -> Piece:
        """The rows of `span`, whose step is the size of a chunk."""
        began, parts = time.perf_counter(), []
        for first in span:
            stop.check()
            rows = source.rows(first, min(first + span.step, span.stop))
            fields, status = worker(rows, stop)
            parts.append(
                {**fields, "status": status} | {k: rows[:, j] for k, j in self.columns.items()}
            )
        arrays = {
            name: np.asarray(parts[0][name], dtype)
            if len(parts) == 1
            else np.concatenate([part[name] for part in parts]).astype(dtype, copy=False)
            for name, dtype in self.dtypes.items()
        }
        tally = Tally.of(arrays["status"])
        marks = [(k, runs) for part in parts for k, runs in part.items() if k.startswith(NEGATIVE)]
        negative = frozenset(name.removeprefix(NEGATIVE) for name, runs in marks if runs.any())
        seconds = time.perf_counter() - began
        return Piece(span.start, span.stop, arrays, tally, seconds, negative=negative)


class Pace:
    """Sizes each piece by how long the last ones took."""

    def __init__(self, settled: Settled, most: int, threads: int) -> None:
        self.chunk, self.threads = settled.chunk, threads
        self.unit = 1 if settled.divisible else settled.chunk
        # A worker that asks for small chunks, as control does, has dear rows.
        self.fewest, self.most = min(_FEWEST, settled.chunk // 8), most
        self.rate = 0.0

    def spans(self, start: int, stop: int) -> Iterator[range]:
        while start < stop:
            # Pieces shrink towards the end, so that the threads finish together.
            share = max((stop - start) / (2 * self.threads), self.rate * SECONDS / 100)
            rows = int(min(max(min(self.rate * SECONDS, share), self.fewest), self.most))
            end = min(start + max(rows // self.unit, 1) * self.unit, stop)
            yield range(start, end, self.chunk)
            start = end

    def learn(self, piece: Piece) -> None:
        self.rate = (piece.stop - piece.start) / max(piece.seconds, 1e-6)
