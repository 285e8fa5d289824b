"""The tables of a stochastic sweep: each mean with its Monte Carlo error."""

import math

import numpy as np
import xarray as xr

from sweep.design.replicates import REPLICATE
from sweep.report.figures import reading
from sweep.report.figures.labels import recorded
from sweep.report.figures.reading import Index
from sweep.report.kinds.stochastic import replicates
from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

_MOST_LINES, _MOST_ELEMENTS, _MOST_ROWS = 60, 20, 10_000
_ERROR = "MC error"
_STATISTICS = ("mean", _ERROR, "sd", "2.5%", "median", "97.5%", "never", "its error", "missing")


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    """Each row's statistics if they are few; for the other outputs, the range of their means."""
    names, count = reading.outputs(dataset), dataset.sizes[REPLICATE]
    size = reading.run_count(dataset) // count
    parts = [
        (name, *element)
        for name in names
        if "time" not in dataset[name].dims and dataset[name].size <= _MOST_ELEMENTS * size * count
        for element in reading.elements(dataset, name, _MOST_ELEMENTS)
    ]
    parts = parts if size * len(parts) <= _MOST_LINES else []
    found = {}
    if parts:
        rows = replicates.rows(dataset, size)
        keys = [replicates.identity(dataset, row) for row in rows]
        lines = [
            [Symbol(name), element, *key.values(), *_statistics(dataset, name, row | index)]
            for name, element, index in parts
            for row, key in zip(rows, keys, strict=True)
        ]
        columns: list[str | Symbol] = ["output", "element", *map(Symbol, keys[0]), *_STATISTICS]
        caption = f"Over {count:,} replicate{'s' * (count != 1)}."
        found["replicates"] = ReportTable(columns, lines, caption, 6).trimmed()
    if others := [name for name in names if name not in {name for name, *_ in parts}]:
        found["means"] = _ranges(dataset, others, size)
    return found


def notes(dataset: xr.Dataset) -> list[str]:
    """How to read the tables, and what may bias them."""
    keys, found = recorded(dataset, "stochastic"), []
    found.append(
        f"{_ERROR} is the Monte Carlo standard error of a mean. Four times the replicates halve it."
    )
    if any("first_time" in reading.formula(dataset, name) for name in reading.outputs(dataset)):
        found.append(
            "The statistics of a first_time are of the replicates in which it came. "
            '"never" is the share of the others.'
        )
    if dataset.sizes[REPLICATE] > replicates.MOST_HELD:
        found.append(f"Quantiles are of the first {replicates.MOST_HELD:,} replicates.")
    if keys.get("method") == "leap":
        found.append(
            f"Leaps of {keys['step']:g} add an error of their own. To see it, halve the step."
        )
    if failed := dataset.attrs.get("runs_failed"):
        found.append(
            f"{failed:,} replicates failed and are left out, so the statistics may be biased."
        )
    return found


def _statistics(dataset: xr.Dataset, name: str, index: Index) -> list[float | None]:
    found = replicates.moments(dataset, name, index)
    held = replicates.values(dataset, name, index, slice(replicates.MOST_HELD))
    held, known = held[np.isfinite(held)], int(found.number + found.never)
    levels = [0.025, 0.5, 0.975]
    quantiles = np.quantile(held, levels, method="inverted_cdf") if held.size else [np.nan] * 3
    never = float(found.never) / known if found.never else np.nan
    numbers: list[np.ndarray | float] = [found.mean, _rough(found.error), found.sd, *quantiles]
    numbers += [never, _rough(math.sqrt(never * (1 - never) / max(known, 1)))]
    return [*map(_cell, numbers), dataset.sizes[REPLICATE] - known or None]


def _ranges(dataset: xr.Dataset, names: list[str], size: int) -> ReportTable:
    lines, caption = [], "The means over the replicates, across all rows, times and elements."
    for name in names:
        width = dataset[name].size // reading.run_count(dataset)
        most = max(min(_MOST_ROWS, 100 * _MOST_ROWS // width), 1)
        found = replicates.moments(
            dataset, name, reading.sample(replicates.design_of(dataset), most)
        )
        ends = np.fmin.reduce(found.mean, None), np.fmax.reduce(found.mean, None)
        numbers = *ends, _rough(np.fmax.reduce(found.error, None))
        sampled = f"about {most:,} of them" if size > most else None
        lines.append([Symbol(name), reading.formula(dataset, name), *map(_cell, numbers), sampled])
    columns = ["output", "formula", "least mean", "greatest mean", f"largest {_ERROR}", "rows"]
    return ReportTable(columns, lines, caption, 6).trimmed()


def _rough(error: np.ndarray | float) -> float:
    """An error to two digits, which is all that it has."""
    return float(f"{float(error):.2g}")


def _cell(value: np.ndarray | float) -> float | None:
    return None if np.isnan(value) else float(value)
