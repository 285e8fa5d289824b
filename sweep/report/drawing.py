"""The figures of a result of any kind."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.errors import SweepError, one_of
from sweep.report.figures import marks, style
from sweep.report.figures.reading import design_axes, run_count, tally
from sweep.report.kinds import presentation_of
from sweep.status import Status
from sweep.studies.registry import DEFAULT


def draw(dataset: xr.Dataset) -> dict[str, Figure]:
    """The figures that suit a result, by name. Each says so if runs failed or are still to come."""
    presentation = presentation_of(dataset.attrs.get("kind", DEFAULT.kind))
    count, statuses = run_count(dataset), tally(dataset)
    notes = []
    if waiting := statuses.counts.pop(Status.NOT_COMPUTED, 0):
        share = math.floor(1000 * (count - waiting) / count) / 10
        notes.append(f"UNFINISHED: {share:g}% of {count:,} runs computed")
    if statuses.failed:
        which = f"{statuses.failed:,} of {count:,} runs" if count > 1 else "The run"
        notes.append(f"{which} failed" + " in some output" * presentation.fails_by_output(dataset))
    with style.settings():
        figures = presentation.figures(dataset)
        for name, figure in figures.items():
            if not presentation.counts_failures(dataset, name):
                marks.warning(figure, "; ".join(notes))
    return figures


def draw_slice(dataset: xr.Dataset, at: Mapping[str, float]) -> dict[str, Figure]:
    """`draw`, with some axes of a grid held at their values nearest to those of `at`."""
    index = _nearest(dataset, at)
    figures = draw(dataset.isel(index))
    with style.settings():
        for figure in figures.values():
            marks.heading(figure, marks.held(dataset, index))
    return figures


def _nearest(dataset: xr.Dataset, at: Mapping[str, float]) -> dict[str, int]:
    axes = [axis for axis in design_axes(dataset) if axis != "run"]
    index = {}
    for name, value in at.items():
        axis = one_of("An axis of the grid", name, axes)
        values = dataset[axis].values
        low, high = values.min(), values.max()
        margin = 1e-3 * (high - low) + 1e-9 * abs(high)
        if not (
            isinstance(value, int | float | np.number) and low - margin <= value <= high + margin
        ):
            raise SweepError(f"{axis} cannot be {value!r}. Give a number from {low:g} to {high:g}.")
        index[axis] = int(np.abs(values - value).argmin())
    return index
