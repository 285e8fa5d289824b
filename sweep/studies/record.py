"""The experiment and a sample of its runs, as a result records them."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.formats import from_record, load
from sweep.formats.loading import Source
from sweep.model import Flat, Model
from sweep.store import Result
from sweep.studies.findings import LEAST_ATOL
from sweep.system.graph import ModelGraph

# The most values of one output that the sample may hold.
MOST_VALUES = 2**25
_RECORDS = ("model", "fixed", "outputs", "time", "solver", "design")
_MOST_CANDIDATES = 120

Record = Mapping[str, Any]
Places = list[tuple[int, ...]]


@dataclass(frozen=True)
class ModelSource:
    """The model that the user names, if any, and keywords for `load`."""

    given: Source | None
    changes: Mapping[str, Any]

    def model(self, record: Record, candidates: Callable[[Model], Iterator[Model]]) -> Model:
        """The first that has the recorded hash, of the `candidates` made from the loaded model."""
        about, given = record["model"], self.given
        model = from_record(about) if given is None else load(given)
        if model is None:
            raise SweepError(
                "its model is written in Python, and stored code is never run. "
                f"Name the file with --model {about.get('file', 'FILE.py')}."
            )
        difference = "Its hash differs."
        try:
            if given is not None:
                preset = about.get("preset") if about.get("preset") in model.presets else None
                model = load(model, preset=preset, infected=about.get("infected"))
            for one in itertools.islice(candidates(load(model, **self.changes)), _MOST_CANDIDATES):
                if record["model_hash"] in (None, ModelGraph.of(Flat(one)).hash):
                    return one
        except SweepError as error:
            difference = str(error)
        raise SweepError(
            f"it was not computed with {given or 'the model that it names, as that is now'}. "
            f"{difference} Give the model as it was with --model, and repeat with --set any value "
            "that was set to a formula."
        )


@contextmanager
def reading(result: Result) -> Iterator[None]:
    """Explain a part of the record that is missing or malformed."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise SweepError(
            f"its record as a {result.attrs['kind']} result is incomplete or damaged ({error}). "
            "Verify the file as it was written."
        ) from None


def record_of(result: Result, more: Sequence[str] = ()) -> Record:
    """The decoded attributes of a result with runs, and as `varied`, what each run was given."""
    with reading(result):
        record = {key: json.loads(result.attrs[key]) for key in (*_RECORDS, *more)}
        record["times"] = json.loads(result.attrs.get("times", "null"))
        for name in {*record["design"]["vary"], *record["outputs"]} - set(result.variables):
            raise KeyError(name)
        record["solver"] = {key: record["solver"][key] for key in Solver().describe()}
        record |= {key: str(result.attrs[key]) for key in ("model_hash", "engine")}
        by, names = record["design"].get("by"), record["design"]["vary"]
        record["varied"] = [by if by and name == "R0" else name for name in names]
    return record


def tightened(solver: Record) -> dict[str, Any]:
    """The settings of the second solve."""
    return {
        **solver,
        "precision": "float64",
        "rtol": float(np.clip(solver["rtol"] / 100, 1e-14, 1e-8)),
        "atol": float(np.clip(solver["atol"] / 100, LEAST_ATOL, 1e-11)),
        "max_steps": max(10 * solver["max_steps"], 10**6),
    }


def reached(stored: Mapping[str, np.ndarray], varied: Sequence[str]) -> np.ndarray:
    """Which runs have parameters to run with. One whose R0 could not be reached has none."""
    known = np.isfinite([stored["status"], *(stored[name] for name in varied)]).all(axis=0)
    if not known.any():
        raise SweepError("no run in the sample reached its R0. Raise --runs.")
    return np.asarray(known)


def sampled(result: Result, runs: int, seed: int) -> Places:
    """Where a random sample of the computed runs lies."""
    status = result.variables["status"]
    if not (done := result.attrs["runs_done"]):
        raise SweepError("no run is computed yet. Run the same command again to resume.")
    widest = max(v.nbytes // 8 // result.attrs["runs"] for v in result.variables.values())
    count = min(runs, done, max(MOST_VALUES // max(widest, 1), 1))
    rows = np.sort(np.random.default_rng(seed).choice(done, count, replace=False))
    return [tuple(map(int, np.unravel_index(row, status.data.shape))) for row in rows]


def values_at(result: Result, name: str, places: Places) -> np.ndarray:
    """Only these runs are read, so the size of the file does not matter."""
    variable, dims = result.variables[name], result.variables["status"].dims
    axes = [dims.index(dim) for dim in variable.dims if dim in dims]
    return np.array([variable.data[tuple(place[i] for i in axes)] for place in places])
