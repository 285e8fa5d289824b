"""What runs on a worker of a cluster."""

import pickle
import threading
import warnings
from dataclasses import dataclass

import numpy as np

from sweep.errors import SweepError, SweepWarning
from sweep.runner.pieces import Piece, Recipe, Rows, Settled
from sweep.task import Choice, Stop, Worker

# A worker may serve a few sweeps at once, and outlives them all.
_KEPT = 4
# A token, and the pickle of the task, the design (unless its rows are given), the recipe and the
# size. Only workers unpickle it, so the scheduler needs neither the model nor this package.
Parcel = tuple[str, bytes]


@dataclass(frozen=True)
class _Ready:
    worker: Worker
    design: Rows | None
    recipe: Recipe
    warnings: list[str]


@dataclass(frozen=True)
class _Given:
    first: int
    values: np.ndarray

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self.values[start - self.first : stop - self.first]


_ready: dict[str, _Ready] = {}
_lock = threading.Lock()


def start(parcel: Parcel, earlier: Choice | None, chunk: int | None) -> tuple[Settled, list[str]]:
    ready = _prepared(parcel, earlier)
    return Settled.of(ready.worker, chunk), ready.warnings


def compute(parcel: Parcel, earlier: Choice, span: range, given: np.ndarray | None) -> Piece:
    ready = _prepared(parcel, earlier)
    source = ready.design if given is None else _Given(span.start, np.array(given))
    assert source is not None
    return ready.recipe.compute(ready.worker, source, span, Stop())


def _prepared(parcel: Parcel, earlier: Choice | None) -> _Ready:
    """The sweep in `parcel`, compiled once for this process's own hardware."""
    token, pickled = parcel
    with _lock:
        if token not in _ready:
            try:
                task, design, recipe, size = pickle.loads(pickled)
            except (ImportError, AttributeError) as error:
                raise SweepError(
                    f"A worker cannot load the model: {error}. Install the same packages on the "
                    "workers as here."
                ) from None
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SweepWarning)
                worker = task.start(size, earlier)
            ours = [str(w.message) for w in caught if issubclass(w.category, SweepWarning)]
            _ready[token] = _Ready(worker, design, recipe, ours)
        _ready[token] = ready = _ready.pop(token)
        if len(_ready) > _KEPT:
            del _ready[next(iter(_ready))]
    return ready
