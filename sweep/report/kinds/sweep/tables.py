"""The tables of a sweep's report."""

import xarray as xr

from sweep.report.figures.elasticity import ranked
from sweep.report.figures.labels import title, units
from sweep.report.figures.reading import (
    outputs,
    read,
    run_count,
    statistics,
    text_columns,
    varied,
)
from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

_MOST_ROWS = 40


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    """Each output's range, and for a few runs each run's own numbers."""
    names, count = outputs(dataset), run_count(dataset)
    status = dataset["status"]
    single = [name for name in names if dataset[name].dims == status.dims]
    found = {}
    if single and 1 < count <= _MOST_ROWS:
        keys = [*text_columns(dataset), *varied(dataset), *single, "status"]
        part = read(dataset, keys, {})
        values = [part[key].broadcast_like(status).values.reshape(-1).tolist() for key in keys]
        rows = list(zip(*values, strict=True))
        found["runs"] = ReportTable(list(map(Symbol, keys)), rows, "Each run. Status 0 is good.", 6)
    summary = []
    for name in names:
        wanted = "min", "mean", "max", "infinite", "missing"
        low, mean, high, infinite, missing = statistics(dataset[name], *wanted)
        alone = [float("inf") if infinite else mean, None, None, None, None]
        numbers = [None, low, mean, high, infinite or None] if dataset[name].ndim else alone
        missing = (missing or 0) - (infinite or 0)
        formula = dataset[name].attrs.get("formula")
        summary.append([Symbol(name), formula, units(dataset, name), *numbers, missing or None])
    columns = ["output", "formula", "units", "value", "least", "mean", "greatest"]
    columns += ["infinite", "missing"]
    caption = "The outputs. A range is over all runs, times and elements that have a value."
    found["outputs"] = ReportTable(columns, summary, caption, 6).trimmed()
    for name in names if count == 1 else ():
        if dataset[name].dims == ("parameter",):
            ranking = [[Symbol(key), value] for key, value in ranked(dataset, name)]
            caption = f"{title(dataset, name)}, ranked. Those that are 0 are left out."
            found[f"{name}-ranked"] = ReportTable(["parameter", name], ranking, caption)
    return found
