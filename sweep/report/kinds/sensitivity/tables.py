"""The tables and caveats of a sensitivity result, for the terminal and for the report."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.sensitivity.variables import INDICES, notes, studied
from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

__all__ = ["TITLES", "description", "notes", "ranking", "rounded", "tables"]

TITLES = {"S1": "first order", "ST": "total", "prcc": "PRCC"}
_LEAST_PVALUE = 1e-300


def description(dataset: xr.Dataset, output: str) -> str:
    index = studied(dataset)[output][-1]
    method = "Partial rank correlation coefficients" if index == "prcc" else "Sobol indices"
    confidence = 100 * float(dataset[f"{output}_{index}_low"].attrs["confidence"])
    return f"{method} of {output}, with {confidence:g}% confidence intervals"


def ranking(dataset: xr.Dataset, index: xr.DataArray) -> np.ndarray:
    """The parameters' positions, the one with the largest index after the start first."""
    return np.argsort(-_sizes(dataset, index).max(axis=1), kind="stable")


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    """A ranked table for each output that has indices."""
    return {
        f"{output}_indices": _table(dataset, output, indices)
        for output, indices in studied(dataset).items()
        if dataset[f"{output}_{indices[-1]}"].notnull().any()
    }


def rounded(table: ReportTable) -> ReportTable:
    """A table with four significant digits, for the terminal."""
    rows = [[float(f"{x:.4g}") if isinstance(x, float) else x for x in row] for row in table.rows]
    return dataclasses.replace(table, rows=rows)


def _table(dataset: xr.Dataset, output: str, indices: tuple[str, ...]) -> ReportTable:
    columns = {
        index + end: end[1:] or TITLES[index] for index in indices for end in ("", "_low", "_high")
    }
    if indices == INDICES["prcc"]:
        columns["pvalue"] = "p-value"
    main = dataset[f"{output}_{indices[-1]}"]
    dims, largest = main.dims[1:], _sizes(dataset, main).argmax(axis=1)
    # No sample resolves a fifth decimal, and a column of exponents is hard to scan.
    values = [dataset[f"{output}_{key}"].values for key in columns]
    values = [
        v if key == "pvalue" else v.round(4) + 0 for key, v in zip(columns, values, strict=True)
    ]
    rows: list[list[Any]] = []
    for i in ranking(dataset, main):
        place = np.unravel_index(largest[i], main.shape[1:])
        labels = [main[dim].values[j].item() for dim, j in zip(dims, place, strict=True)]
        numbers: list[Any] = [float(value[i][place]) for value in values]
        if "pvalue" in columns and numbers[-1] < _LEAST_PVALUE:
            numbers[-1] = f"< {_LEAST_PVALUE:g}"
        rows.append([Symbol(str(main["parameter"].values[i])), *labels, *numbers])
    where = f", each where its {TITLES[indices[-1]]} is largest" if dims else ""
    where += " after the start" * ("time" in dims)
    where += ". The p-values do not allow for that choice" * bool(dims and "pvalue" in columns)
    header = ["parameter", *map(str, dims), *columns.values()]
    return ReportTable(header, rows, f"{description(dataset, output)}{where}.")


def _sizes(dataset: xr.Dataset, index: xr.DataArray) -> np.ndarray:
    # At the start a state is its own initial value, whose index of 1 tells nothing.
    if "time" in index.dims and (span := json.loads(dataset.attrs.get("time", "null"))):
        index = index.where(index["time"] > span[0])
    return np.nan_to_num(np.abs(index.values), nan=-1).reshape(len(index), -1)
