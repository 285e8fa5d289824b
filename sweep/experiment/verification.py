"""Solving a sample of a result's runs again, another way, to see how far it can be trusted."""

import json
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.api.global_sensitivity import is_integrated
from sweep.api.sweeps import compute
from sweep.design import table
from sweep.engines.options import Solver
from sweep.engines.provenance import model_hash
from sweep.errors import SweepError, SweepWarning, located
from sweep.formats import from_record, load
from sweep.model import Flat, Model
from sweep.status import Status
from sweep.store import Result, read

# The most values of one output that the sample may hold.
MOST_VALUES = 2**25
# With this, a state keeps its digits however small it gets.
LEAST_ATOL = 1e-300
_RECORDS = ("model", "fixed", "outputs", "time", "solver", "design")


@dataclass(frozen=True)
class Comparison:
    """One output. The rest describes its worst run, and is None if no run could be compared."""

    name: str
    formula: str
    compared: int
    disagreement: float | None = None
    stored: float | None = None
    again: float | None = None
    where: Mapping[str, float] | None = None
    # Whether `again` is right only with LEAST_ATOL.
    needs_least_atol: bool = False


@dataclass(frozen=True)
class Verification:
    runs: int
    engine: str
    stored_engine: str
    rtol: float
    tolerance: float
    outputs: list[Comparison]
    # Runs that the result marks as failed, and those of them that succeed now.
    failed: int
    recovered: int
    # Good runs for which the second solve reached its step limit.
    unchecked: int

    @property
    def doubtful(self) -> list[Comparison]:
        return [c for c in self.outputs if (c.disagreement or 0) > self.tolerance]

    @property
    def agrees(self) -> bool:
        return any(c.compared for c in self.outputs) and not self.doubtful


def verify(
    path: Any,
    *,
    model: Any = None,
    changes: Mapping[str, Any] | None = None,
    runs: int = 100,
    seed: int = 0,
    tolerance: float | None = None,
) -> Verification:
    """`changes` are keywords for `load`, for what a result cannot store: values set to formulas."""
    with closing(read(path)) as result:
        with located(path):
            record = _record(result)
            model = _model(record, model, changes or {})
            places = _places(result, runs, seed)
        by, outputs, solver = record["design"].get("by"), record["outputs"], record["solver"]
        varied = [by if by and name == "R0" else name for name in record["design"]["vary"]]
        # The solved parameter is given, and R0 worked out from it must be the axis again.
        outputs = outputs | {"R0": "R0()"} if by else outputs
        stored = {name: _values(result, name, places) for name in [*varied, *outputs, "status"]}

    # A run whose R0 could not be reached has no parameters to run with.
    known = np.isfinite([np.zeros(len(places)), *(stored[name] for name in varied)]).all(axis=0)
    if not known.any():
        raise SweepError(f"{path}: no run in the sample reached its R0. Raise --runs.")
    rows = {name: stored[name][known] for name in varied}
    tighter = solver | {
        "engine": "diffrax" if record["engine"] == "simd" else "simd",
        "precision": "float64",
        "rtol": float(np.clip(solver["rtol"] / 100, 1e-14, 1e-8)),
        "atol": float(np.clip(solver["atol"] / 100, LEAST_ATOL, 1e-11)),
        "max_steps": max(10 * solver["max_steps"], 10**6),
    }
    # A state can sink far below any usual atol, and grow again. Both engines then lose it alike,
    # and agree on a wrong answer. A third solve follows it all the way down.
    deeper = {"engine": "simd", "atol": LEAST_ATOL, "max_steps": max(solver["max_steps"], 10**5)}
    tolerance = tolerance or float(np.clip(1000 * solver["rtol"], 1e-7, 1e-2))
    with warnings.catch_warnings():
        # Failures and the engine are read from the result.
        warnings.simplefilter("ignore", SweepWarning)
        options = {"time": record["time"], "times": record["times"], **tighter}
        # A grid's output may have a name that a table of runs keeps for itself.
        numbered = {f"output {i}": formula for i, formula in enumerate(outputs.values())}
        design = table(rows) if rows else None
        second = third = compute(model, design, numbered, **options)
        if any(map(is_integrated, outputs.values())):
            third = compute(model, design, numbered, **options | deeper)

    good, status = stored["status"][known] == 0, second.variables["status"].data.reshape(-1)
    stopped = (status & int(Status.STEP_LIMIT)) != 0
    comparisons = []
    for key, (name, formula) in zip(numbered, outputs.items(), strict=True):
        first = stored[name][known].reshape(len(good), -1)
        again, deep = (solve.variables[key].data.reshape(first.shape) for solve in (second, third))
        floor = 0.1 * solver["atol"] / solver["rtol"] if is_integrated(formula) else 0.0
        lost = np.isfinite(deep) & (_gaps(again, deep, floor) > tolerance)
        again = np.where(lost, deep, again)
        # A failed run claims nothing where it holds NaN.
        claimed = (np.isfinite(first) | good[:, None]) & (np.isfinite(again) | ~stopped[:, None])
        gaps = np.where(claimed, _gaps(first, again, floor), -1)
        comparisons.append(_worst(name, formula, gaps, first, again, lost, rows))
    return Verification(
        runs=len(places),
        engine=str(second.attrs["engine"]),
        stored_engine=record["engine"],
        rtol=tighter["rtol"],
        tolerance=tolerance,
        outputs=comparisons,
        failed=int(np.count_nonzero(stored["status"])),
        recovered=int((~good & (status == 0)).sum()),
        unchecked=int((good & stopped).sum()),
    )


def _gaps(values: np.ndarray, reference: np.ndarray, floor: float) -> np.ndarray:
    sizes = np.abs(reference[np.isfinite(reference)])
    # Next to a zero of the output, only its usual size can say what is small.
    floor += 0.01 * (np.median(sizes) if sizes.size else 0) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        gaps = np.abs(values - reference) / (np.abs(reference) + floor)
    same = (values == reference) | (np.isnan(values) & np.isnan(reference))
    return np.select([same, np.isnan(gaps)], [0, np.inf], gaps)


def _worst(
    name: str,
    formula: str,
    gaps: np.ndarray,
    first: np.ndarray,
    again: np.ndarray,
    lost: np.ndarray,
    rows: Mapping[str, np.ndarray],
) -> Comparison:
    """`gaps` is negative where nothing is compared."""
    if not (compared := int((gaps >= 0).any(axis=1).sum())):
        return Comparison(name, formula, 0)
    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    where = {key: float(values[worst[0]]) for key, values in rows.items()}
    disagreement, stored, second = (float(values[worst]) for values in (gaps, first, again))
    return Comparison(
        name, formula, compared, disagreement, stored, second, where, bool(lost[worst])
    )


def _record(result: Result) -> dict[str, Any]:
    kind = result.attrs["kind"]
    if kind not in ("sweep", "sensitivity"):
        raise SweepError(f"this is a {kind} result. Give that of a sweep or a sensitivity study.")
    try:
        record = {key: json.loads(result.attrs[key]) for key in _RECORDS}
        record["times"] = json.loads(result.attrs.get("times", "null"))
        for name in {*record["design"]["vary"], *record["outputs"]} - set(result.variables):
            raise KeyError(name)
        record["solver"] = {key: record["solver"][key] for key in Solver().describe()}
        record |= {key: str(result.attrs[key]) for key in ("model_hash", "engine")}
    except (KeyError, TypeError, ValueError) as error:
        raise SweepError(
            f"its record is incomplete or damaged ({error}). Verify the file as it was written."
        ) from None
    return record


def _model(record: Mapping[str, Any], given: Any, changes: Mapping[str, Any]) -> Model:
    about = record["model"]
    model = from_record(about) if given is None else load(given)
    if model is None:
        raise SweepError(
            "its model is written in Python, and stored code is never run. "
            f"Name the file with --model {about.get('file', 'FILE.py')}."
        )
    try:
        if given is not None:
            preset = about.get("preset") if about.get("preset") in model.presets else None
            model = load(model, preset=preset, infected=about.get("infected"))
        model = load(model, **changes).with_values(record["fixed"])
        difference = "" if model_hash(Flat(model)) == record["model_hash"] else "Its hash differs."
    except SweepError as error:
        difference = str(error)
    if difference:
        raise SweepError(
            f"it was not computed with {given or 'the model that it names, as that is now'}. "
            f"{difference} Give the model as it was with --model, and repeat with --set any value "
            "that was set to a formula."
        )
    return model


def _places(result: Result, runs: int, seed: int) -> list[tuple[int, ...]]:
    """Where a random sample of the computed runs lies."""
    status = result.variables["status"]
    if not (done := result.attrs["runs_done"]):
        raise SweepError("no run is computed yet. Run the same command again to resume.")
    widest = max(v.nbytes // 8 // result.attrs["runs"] for v in result.variables.values())
    count = min(runs, done, max(MOST_VALUES // max(widest, 1), 1))
    rows = np.sort(np.random.default_rng(seed).choice(done, count, replace=False))
    return [tuple(map(int, np.unravel_index(row, status.data.shape))) for row in rows]


def _values(result: Result, name: str, places: list[tuple[int, ...]]) -> np.ndarray:
    """Only these runs are read, so the size of the file does not matter."""
    variable, dims = result.variables[name], result.variables["status"].dims
    axes = [dims.index(dim) for dim in variable.dims if dim in dims]
    return np.array([variable.data[tuple(place[i] for i in axes)] for place in places])
