"""An output's indices as variables of a result, with what a reader must know about them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sweep.analysis.sensitivity.estimate import Estimate, constant, extent
from sweep.analysis.sensitivity.prcc import prcc
from sweep.analysis.sensitivity.sobol import sobol

# The indices of each method; the last is the one to rank by.
INDICES = {"sobol": ("S1", "ST"), "prcc": ("prcc",)}
# How many values of an output are in memory at once, unless a single column has more.
BLOCK = 2**22
# Below this share of the ranks' variance, a rank regression misses most of what happens.
WELL_EXPLAINED = 0.5
# The error of a whole run is several times that of a step.
STEPS_OF_ERROR = 10
# Shuffling this share of neighbouring ranks takes its cube, 1.6%, of their variance.
CROWD = 0.25


def names(output: str, method: str) -> list[str]:
    """The variables that `method` adds for `output`."""
    ends = [index + end for index in INDICES[method] for end in ("", "_low", "_high")]
    return [f"{output}_{end}" for end in [*ends, *["pvalue"] * (method == "prcc"), "used"]]


def studied(dataset: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """The indices of each output. An unfinished result has none."""
    marks = (variable.attrs for variable in dataset.data_vars.values())
    return {a["output"]: INDICES[a["method"]] for a in marks if {"output", "method"} <= a.keys()}


def caveats(dataset: xr.Dataset, output: str) -> list[str]:
    return str(dataset[f"{output}_used"].attrs.get("notes", "")).splitlines()


def notes(dataset: xr.Dataset) -> list[str]:
    return [f"{name}: {note}" for name in studied(dataset) for note in caveats(dataset, name)]


@dataclass(frozen=True)
class IndexEstimator:
    """The indices of one `method` for these `inputs`, with intervals of this `confidence`."""

    method: str
    inputs: Sequence[str]
    confidence: float

    def variables(
        self, result: xr.Dataset, output: str, tolerance: tuple[float, float] | None
    ) -> xr.Dataset:
        """`tolerance` is the solver's `(rtol, atol)`, where the output comes from the solver."""
        values = result[output]
        x = None
        if self.method == "prcc":
            x = np.column_stack([result[name].values for name in self.inputs])
        parts = [self._columns(x, block, tolerance) for block in _blocks(values)]
        found = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
        notes = [*self._caveats(found, values.shape[0]), *_noise(found)]
        variables = {}
        for name in names(output, self.method):
            key = name.removeprefix(f"{output}_")
            dims = values.dims[1:] if key == "used" else ("parameter", *values.dims[1:])
            attrs = {"output": output}
            if key == "used":
                attrs |= {"method": self.method, "notes": "\n".join(notes)}
            elif key.endswith(("_low", "_high")):
                attrs["confidence"] = f"{self.confidence:g}"
            data = found[key].reshape(found[key].shape[:-1] + values.shape[1:])
            variables[name] = (dims, data, attrs)
        return xr.Dataset(variables, {"parameter": list(self.inputs)})

    def _columns(
        self, x: np.ndarray | None, y: np.ndarray, tolerance: tuple[float, float] | None
    ) -> dict[str, np.ndarray]:
        def entries(index: str, estimate: Estimate) -> dict[str, np.ndarray]:
            return dict(zip((index, f"{index}_low", f"{index}_high"), estimate, strict=True))

        width, size = extent(y)
        found = {"good": np.isfinite(y).sum(axis=0), "constant": constant(y)}
        rtol, atol = STEPS_OF_ERROR * np.array(tolerance or (0, 0))
        found["faint"] = ~found["constant"] & (width < rtol * size + atol)
        if x is None:
            first, total, used = sobol(y, len(self.inputs), self.confidence)
            return found | entries("S1", first) | entries("ST", total) | {"used": used}
        found["crowded"] = np.array([_crowded(column, rtol, atol) for column in y.T])
        fit = prcc(x, y, self.confidence)._asdict()
        # Ranks that are the solver's error tell nothing about the shape of an effect.
        noisy = found["faint"] | found["crowded"]
        fit["reversing"][:, noisy], fit["explained"][noisy] = 0, np.nan
        return found | entries("prcc", fit.pop("coefficient")) | fit

    def _caveats(self, found: dict[str, np.ndarray], runs: int) -> Iterator[str]:
        good, used = found["good"].min(), found["used"].min()
        flat = found["constant"] & (found["good"] > 1)
        if not found["good"].any():
            yield "No run gave it a value, so it has no indices. Check its formula and the ranges."
            return
        if good < runs:
            most, how = "Up to " if found["good"].max() > good else "", "They are left out"
            if self.method == "sobol":
                size = len(self.inputs) + 2
                how = f"Each is left out with its whole group of {size}, which keeps the pairs"
            yield (
                f"{most}{runs - good:,} of {runs:,} runs gave "
                f"no value. {how}, so the indices rest on {used:,} runs. If the failures gather "
                "in one part of the ranges, the indices are biased: narrow the ranges."
            )
        if flat.all():
            yield "It is constant over the sample, so there is no variation to attribute."
        elif (np.isnan(found[INDICES[self.method][-1]]).any(axis=0) & ~flat).any():
            yield "Too few runs gave it a value, or a different one, for every index. Raise runs."
        if self.method == "sobol":
            return
        reverses = (found["reversing"] > 0).any(axis=1)
        if reverses.any():
            which = ", ".join(np.array(self.inputs)[reverses])
            yield (
                f"It is far from monotone in {which}{_share(found['reversing'] > 0)}, which makes "
                'a rank correlation misleading. Use method "sobol", or narrow the range.'
            )
        elif (poor := found["explained"] < WELL_EXPLAINED).any():
            yield (
                f"Monotone effects explain only {np.nanmin(found['explained']):.0%} of the "
                f"variance of its ranks{_share(poor)}, so a small coefficient does not show that "
                'a parameter is unimportant. Use method "sobol".'
            )


def _crowded(y: np.ndarray, rtol: float, atol: float) -> bool:
    """Whether many runs differ, but too little to be ranked, as where an epidemic has died out."""
    y = y[np.isfinite(y)]
    distinct, crowd = np.unique(y), max(int(CROWD * len(y)), 2)
    low, high = distinct[:-crowd], distinct[crowd:]
    return bool((high - low < rtol * np.abs(high) + atol).any())


def _noise(found: dict[str, np.ndarray]) -> Iterator[str]:
    faint = found["faint"]
    crowded = found.get("crowded", faint) & ~faint & ~found["constant"]
    if crowded.any():
        yield (
            f"Many runs lie within the solver's tolerance of each other{_share(crowded | faint)}, "
            "so their ranks, and its coefficients there, may be wrong. Tighten rtol and atol: "
            "for a state that dies out, atol must be below its least value."
        )
    elif faint.any():
        yield (
            f"It varies by little more than the solver's tolerance{_share(faint)}, so its "
            "indices there may describe the solver's error. Tighten rtol and atol."
        )


def _share(flags: np.ndarray) -> str:
    columns = np.atleast_2d(flags).any(axis=0)
    return f" at {columns.sum()} of its {columns.size} points" if columns.size > 1 else ""


def _blocks(values: xr.DataArray) -> Iterator[np.ndarray]:
    """The output as `(runs, columns)`, some columns at a time, so that a large file can be read."""
    if values.ndim == 1 or values.size <= BLOCK:
        yield np.asarray(values, dtype=float).reshape(len(values), -1)
        return
    step = BLOCK // (values.size // values.shape[1])
    for i in range(0, values.shape[1], max(step, 1)):
        yield from _blocks(values[:, i : i + step] if step else values[:, i])
