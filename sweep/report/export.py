"""A result as one CSV table, written a block at a time so that it may be larger than memory."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from sweep.errors import SweepError, one_of
from sweep.report.kinds import presentation_of
from sweep.report.tables import ReportTable
from sweep.store import Result, Variable, atomic
from sweep.store.files import Files, explained
from sweep.store.provenance import REPLACE
from sweep.store.variables import blocks
from sweep.studies.registry import DEFAULT, STUDIES

_CELLS = 200_000
_MOST_REPEATED = 100


class Export:
    """The variables `names` as a table. By default, those that do not fit are `left_out`."""

    def __init__(self, result: Result, names: Sequence[str] = ()) -> None:
        self.variables, self.sizes = result.variables, result.sizes
        outputs = [name for name, variable in self.variables.items() if not variable.is_coord]
        chosen = [one_of("--variable", name, outputs) for name in dict.fromkeys(names)] or outputs
        status = self.variables.get("status")
        runs = status.dims if status else None
        if runs is None or (names and not self._has(chosen[0], runs)):
            runs = next((self.variables[k].dims[:1] for k in chosen if self.variables[k].dims), ())
        elif names:
            chosen += ["status"] * ("status" not in chosen)
        dims = {name: self.variables[name].dims for name in chosen if self._has(name, runs)}
        kind = result.attrs.get("kind")
        presentation = presentation_of(kind if kind in STUDIES else DEFAULT.kind)
        fitting, lengthwise = presentation.exported(dims, are_named=bool(names))
        down = [d for d in lengthwise if d not in runs and any(self._has(k, [d]) for k in fitting)]
        self.dims = (*runs, *down)
        if "time" in down and not names:
            fitting = [
                name
                for name in fitting
                if self._has(name, ["time"]) or self._width(name) <= _MOST_REPEATED
            ]
        self.left_out = [name for name in chosen if name not in fitting]
        if names and self.left_out:
            raise SweepError(
                f"{self.left_out[0]} and {chosen[0]} do not fit in one table. Export them apart."
            )
        coords = [
            name
            for name, variable in self.variables.items()
            if variable.is_coord and set(variable.dims) <= set(self.dims)
        ]
        place = {dim: i for i, dim in enumerate(self.dims)}
        coords.sort(key=lambda name: [place[dim] for dim in self.variables[name].dims])
        self.names = [*coords, *sorted(fitting, key=lambda name: name == "status")]

    def text(self) -> Iterator[str]:
        header = [label for name in self.names for label in self._labels(name)]
        yield ReportTable(header, []).csv()
        shape = tuple(self.sizes[dim] for dim in self.dims)
        for box in blocks(shape, max(_CELLS // max(len(header), 1), 1)):
            columns = [column for name in self.names for column in self._columns(name, box)]
            yield "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))

    def _has(self, name: str, dims: Iterable[str]) -> bool:
        return set(dims) <= set(self.variables[name].dims)

    def _across(self, variable: Variable) -> list[str]:
        return [dim for dim in variable.dims if dim not in self.dims]

    def _width(self, name: str) -> int:
        return math.prod(self.sizes[dim] for dim in self._across(self.variables[name]))

    def _labels(self, name: str) -> list[str]:
        variable, labels = self.variables[name], [""]
        for dim in self._across(variable):
            coord = self.variables.get(dim)
            items = coord.data[()].tolist() if coord else range(self.sizes[dim])
            labels = [f"{label},{item}" for label in labels for item in items]
        labels = [f"{name}[{label[1:]}]" if label else name for label in labels]
        parts = ("_re", "_im") if variable.data.dtype.kind == "c" else ("",)
        return [label + part for label in labels for part in parts]

    def _columns(self, name: str, box: tuple[slice, ...]) -> list[list[str]]:
        variable, part = self.variables[name], dict(zip(self.dims, box, strict=True))
        values = np.asarray(variable.data[tuple(part.get(d, slice(None)) for d in variable.dims)])
        order = [d for d in (*self.dims, *self._across(variable)) if d in variable.dims]
        values = values.transpose([variable.dims.index(dim) for dim in order])
        if values.dtype.kind == "c":
            values = np.stack([values.real, values.imag], axis=-1)
        shape = [rows.stop - rows.start for rows in box]
        own = [n if dim in variable.dims else 1 for dim, n in zip(self.dims, shape, strict=True)]
        cells = _cells(values.reshape(-1)).reshape(*own, -1)
        return (
            np.broadcast_to(cells, (*shape, cells.shape[-1]))
            .reshape(math.prod(shape), -1)
            .T.tolist()
        )


def write(text: Iterable[str], path: str | Path, *, force: bool) -> None:
    """Put `text` in a file, all or nothing. Without `force`, a file with other text is kept."""
    target = Files(path).given
    if target.is_file() and not force:
        with explained(target):
            if not _holds(target, text):
                raise SweepError(f"{target} exists, with other contents. {REPLACE}")
    else:
        atomic.write(target, (part.encode() for part in text))


def _holds(path: Path, text: Iterable[str]) -> bool:
    with open(path, "rb") as file:
        parts = (part.encode() for part in text)
        return all(file.read(len(part)) == part for part in parts) and not file.read(1)


def _cells(values: np.ndarray) -> np.ndarray:
    """Numbers keep every digit."""
    if values.dtype.kind == "b":
        values = values.astype(np.int8)
    convert: Callable[[object], str] = repr if values.dtype.kind in "iuf" else _quoted
    cells = np.array(list(map(convert, values.tolist())), dtype=object)
    if values.dtype.kind == "f":
        cells[np.isnan(values)] = "NaN"  # the spelling that R, MATLAB and pandas all read
    return cells


@functools.lru_cache(maxsize=1024)
def _quoted(text: object) -> str:
    return ReportTable([str(text)], []).csv().removesuffix("\n")
