"""Designs of given rows."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.design import reading
from sweep.design.base import Design
from sweep.errors import SweepError

if TYPE_CHECKING:
    import pandas


class Table(Design):
    """Rows that the user gave, as a column of values for each name."""

    given = True

    def __init__(
        self, columns: Mapping[str, np.ndarray], labels: Mapping[str, np.ndarray], by: str | None
    ) -> None:
        self.columns, self.labels, self.by = dict(columns), dict(labels), by
        self.names = tuple(columns)
        self.size = len(self.columns[self.names[0]])

    def rows(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, len(self.names)))
        for j, column in enumerate(self.columns.values()):
            rows[:, j] = column[start:stop]
        return rows

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "table",
            "runs": self.size,
            "vary": {name: {} for name in self.names},
            "by": self.by,
            "labels": list(self.labels),
        }

    def data(self) -> list[np.ndarray]:
        return [*self.columns.values(), *self.labels.values()]


def table(columns: Mapping[str, Any], *, labels: Mapping[str, Any] | None = None) -> Design:
    """A design of given rows, along the dimension `run`.

    Args:
        columns: equally long lists of values by name, or a pandas DataFrame, whose columns
            and index of text become labels. A column `"R0": {"values": [...], "by": "beta"}`
            solves for `beta` at each value of R0.
        labels: lists of text by name, such as `{"scenario": ["low", "high"]}`, to store beside
            the rows.
    """
    texts = [] if labels is None else _pairs(labels)
    if hasattr(columns, "iloc") and hasattr(columns, "columns"):
        columns, found = _split(columns)
        texts += found
    specs, by = reading.solved_for(reading.entries(columns, "The table"))
    if not specs:
        raise SweepError("The table has no columns. Give the values of at least one parameter.")
    numbers = {}
    for name, spec in specs.items():
        if isinstance(spec, Mapping):
            reading.check_keys(spec, f"column {name}", ["values"], ["by"])
            spec = spec["values"]
        numbers[name] = reading.values(spec, f"Column {name}")
    labels = _labels(texts)
    lengths = [(name, len(column)) for name, column in [*numbers.items(), *labels.items()]]
    for name, length in lengths:
        if length != lengths[0][1]:
            raise SweepError(
                f"Column {name} has {length:,} values, but {lengths[0][0]} has {lengths[0][1]:,}. "
                "Make them equally long, or use a grid for every combination."
            )
    return Table(numbers, labels, by)


def _split(frame: "pandas.DataFrame") -> tuple["pandas.DataFrame", list[tuple[Any, Any]]]:
    """A DataFrame's numbers, and its text."""
    index = [(frame.index.name or "label", frame.index)] if _is_text(frame.index) else []
    texts = [(name, column) for name, column in frame.items() if _is_text(column)]
    return frame.drop(columns=[name for name, _ in texts]), index + texts


def _is_text(column: "pandas.Series") -> bool:
    return column.dtype.kind == "O" and any(isinstance(item, str) for item in column)


def _pairs(labels: Any) -> list[tuple[Any, Any]]:
    if not hasattr(labels, "items") or any(np.ndim(v) != 1 for _, v in labels.items()):
        raise SweepError('labels must map names to lists, such as {"scenario": ["low", "high"]}.')
    return list(labels.items())


def _labels(pairs: list[tuple[Any, Any]]) -> dict[str, np.ndarray]:
    texts = {}
    for key, column in pairs:
        # Headings come from spreadsheets, and netCDF cannot list a coordinate with a space.
        name = re.sub(r"[\s/]+", "_", str(key).strip()) or "label"
        if name in texts:
            raise SweepError(f'Two columns of labels are named "{name}". Rename one of them.')
        texts[name] = np.array([str(text) for text in column], dtype=object)
    return texts
