"""Sweeps and single runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import Times
from sweep.studies.designs import DesignLike, as_design
from sweep.studies.options import FilePath, RunOptions, Scheduler
from sweep.studies.sweep import compute

if TYPE_CHECKING:
    import xarray


def run(
    model: Source,
    design: DesignLike = None,
    outputs: Formulas | None = None,
    *,
    time: Times | None = None,
    points: int | None = None,
    times: Times | None = None,
    stochastic: Mapping[str, object] | None = None,
    path: FilePath | None = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
    **solver: object,
) -> "xarray.Dataset":
    """Compute `outputs` for every row of a design.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        design: from `grid`, `sample` or `table`. A plain mapping is a grid; None is one run.
        outputs: formulas such as `{"R0": "R0", "peak": "peak(I)"}`, a list of them, or one.
            The default is the final value of every state.
        time: the end time, or `(start, end)`. The default is the model's own.
        points, times: a number of evenly spaced times for `series`, or else a list of times.
        stochastic: run the model's flows as random jumps, as in
            `{"method": "exact", "replicates": 1000, "seed": 0}`. The method "leap" takes a `step`.
            The outputs get the dimension `replicate`.
        path: an HDF5 file to stream to. The same call again resumes an unfinished file, and
            returns a finished one without computing it.
        force: compute again, and replace what is at `path` once the new result is finished.
        progress: whether to show progress. By default it appears when a sweep takes a while.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        **solver: `engine`, `method`, `rtol`, `atol`, `max_steps`, `max_step`, `device`,
            `precision` and `threads`.

    Returns:
        A variable for each output, and `status`, which is 0 for a good run. Failed runs hold NaN,
        and give one `SweepWarning`.
    """
    model = as_model(model)
    options = RunOptions.of_call(locals(), model)
    design = as_design(design, model)
    if stochastic is None:
        return compute.prepare(model, design, outputs, options)().to_dataset()
    from sweep.studies.stochastic.compute import prepare, with_most_jumps

    options = with_most_jumps(options, solver)
    return prepare(model, design, outputs, stochastic, options)().to_dataset()


def simulate(
    model: Source,
    *,
    time: Times | None = None,
    points: int | None = None,
    times: Times | None = None,
    path: FilePath | None = None,
    force: bool = False,
    **solver: object,
) -> "xarray.Dataset":
    """Run a model once, and give each state along `time`. The options are those of `run`."""
    model = as_model(model)
    return compute.simulate(model, RunOptions.of_call(locals(), model)).to_dataset()
