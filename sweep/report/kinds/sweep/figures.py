"""Which figures suit a sweep: lines, heat maps, scatter plots, trajectories."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures import marks, phase, reading
from sweep.report.figures.bars import bars
from sweep.report.figures.elasticity import tornado
from sweep.report.figures.labels import label, symbol, title
from sweep.report.figures.lines import lines
from sweep.report.figures.maps import heat_map
from sweep.report.figures.reading import Choices, design_axes, elements, left_out
from sweep.report.figures.scatter import scatter
from sweep.report.figures.style import COLOURS
from sweep.report.figures.trajectories import curves, over_time
from sweep.status import Status

_MOST_LINES, _MOST_FACETS, _MOST_ELEMENTS, _MOST_PANELS, _MOST_BARS = len(COLOURS), 6, 12, 20, 40


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """A figure for each output under its name, but all series together as `trajectories`."""
    dataset = dataset.squeeze([axis for axis in design_axes(dataset) if dataset.sizes[axis] == 1])
    names = reading.outputs(dataset)
    series = [name for name in names if "time" in dataset[name].dims]
    found = [pair for name in names if name not in series for pair in _of_output(dataset, name)]
    found += [("trajectories", over_time(dataset, page)) for page in pages(dataset, series)]
    if phase.suits(dataset, series):
        found.append(("phase", phase.portrait(dataset, series)))
    for _, figure in found:
        if notes := reading.frozen(dataset):
            marks.heading(figure, f"{symbol('R0')} is for the model as it stands at the start")
            figure.set_label(" ".join([str(figure.get_label()), *notes]))
    return by_name(found)


def by_name(found: list[tuple[str, Figure]]) -> dict[str, Figure]:
    """The figures under their names. A name that is taken gets a number."""
    drawn: dict[str, Figure] = {}
    for name, figure in found:
        spare = (f"{name}-{i}" for i in range(2, len(found) + 2))
        drawn[next(key for key in (name, *spare) if key not in drawn)] = figure
    return drawn


def _of_output(dataset: xr.Dataset, name: str) -> Iterator[tuple[str, Figure]]:
    axes, what = design_axes(dataset), _subject(dataset, name)
    if axes == ("run",):
        chosen = elements(dataset, name, _MOST_FACETS)
        for text, index in chosen:
            figure = scatter(dataset, name, index, what)
            figure.set_label(f"{figure.get_label()}{left_out(dataset, name, len(chosen))}")
            marks.heading(figure, text)
            yield name, figure
    elif axes:
        yield name, _of_grid(dataset, name, what)
    elif "parameter" in dataset[name].dims:
        yield name, tornado(dataset, name)
    elif dataset[name].ndim:
        part, chosen = reading.read(dataset, [name], {})[name], elements(dataset, name, _MOST_BARS)
        values = np.array([float(part.isel(index)) for _, index in chosen])
        caption = f"{what}.{left_out(dataset, name, len(chosen))}"
        yield name, bars([text for text, _ in chosen], values, label(dataset, name), caption)


def _of_grid(dataset: xr.Dataset, name: str, what: str) -> Figure:
    """The longest axes span the plot; the next ones give lines and panels; the rest are held."""
    given = design_axes(dataset)
    x, *rest = sorted(given, key=lambda axis: -dataset.sizes[axis])
    y = rest.pop(0) if rest else None
    parts = elements(dataset, name, _MOST_ELEMENTS)
    note = left_out(dataset, name, len(parts))
    panels = _along(dataset, rest.pop(0)) if rest and len(parts) == 1 else parts
    if panels is not parts:
        panels = [(text, index | parts[0][1]) for text, index in panels]
    held = {axis: _middle(dataset, axis) for axis in rest}
    panels = [(text, index | held) for text, index in panels]
    if held:
        values = (f"{axis} = {float(dataset[axis][i]):.4g}" for axis, i in held.items())
        note += f" Held at {', '.join(values)}."
    if y and dataset.sizes[y] > _MOST_LINES:
        x, y = sorted((x, y), key=given.index)
        figure = heat_map(dataset, name, x, y, panels, f"{what} over {x} and {y}.{note}")
    else:
        family = _along(dataset, y) if y else [("", {})]
        if not y and len(panels) <= _MOST_LINES:
            family, panels = panels, family
        figure = lines(dataset, name, x, family, panels, f"{what} against {x}.{note}")
    marks.heading(figure, marks.held(dataset, held))
    return figure


def _along(dataset: xr.Dataset, axis: str) -> Choices:
    chosen = reading.spread(dataset.sizes[axis], _MOST_FACETS)
    return [(marks.held(dataset, {axis: i}), {axis: i}) for i in chosen]


def _middle(dataset: xr.Dataset, axis: str) -> int:
    """The middle of an axis; but its start if no run has got as far as the middle."""
    middle = (dataset.sizes[axis] - 1) // 2
    first = dict.fromkeys(design_axes(dataset), 0) | {axis: middle}
    return 0 if int(dataset["status"].isel(first)) & Status.NOT_COMPUTED else middle


def pages(dataset: xr.Dataset, series: list[str]) -> list[list[str]]:
    """The series in groups that fit one figure each."""
    found: list[list[str]] = []
    room = 0
    for name in series:
        panels = len(curves(dataset, [name])[0]) if design_axes(dataset) else 1
        if panels > room:
            found.append([])
            room = _MOST_PANELS
        found[-1].append(name)
        room -= panels
    return found


def _subject(dataset: xr.Dataset, name: str) -> str:
    text, formula = title(dataset, name), reading.formula(dataset, name)
    return text if text == formula else f"{text} = {formula}"
