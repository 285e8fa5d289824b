"""Branches of equilibria over a range of one parameter."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.studies.bifurcation import compute
from sweep.studies.options import FilePath, RunOptions


def bifurcate(
    model: Source,
    vary: Mapping[str, Any],
    *,
    path: FilePath | None = None,
    force: bool = False,
    experiment: str | None = None,
) -> xr.Dataset:
    """Follow every branch of non-negative equilibria as one parameter changes.

    With two parameters, follow R0 = 1, the folds and the Hopf points through their plane.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        vary: each parameter and its range: `{"beta": (0.004, 0.016)}`, or a mapping with `from`,
            `to`, and optionally `scale` and `count`, the fewest points across the range.
        path: an HDF5 file to write. If it holds this diagram already, that is returned.
        force: compute again, and replace what is at `path`.
        experiment: text to keep in the result, such as the command that made it.

    Returns:
        Along `point`: the parameter, `branch`, `state_S` and so on, `R0` where it is defined,
        `stability`, `dominant_eigenvalue`, and `bifurcation`, which is "fold", "branch point",
        "Hopf" or empty. With two parameters: both, `branch`, the states, `R0`, and `curve`, which
        is "threshold", "fold" or "hopf".
    """
    options = RunOptions(path=path, force=force, experiment=experiment)
    return compute.bifurcate(as_model(model), vary, options)
