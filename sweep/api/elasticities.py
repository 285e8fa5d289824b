"""The elasticities of one output, at a model's own values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sweep.engines.options import Solver
from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.plan import Times
from sweep.studies.elasticities import TOLERANCES, elasticities
from sweep.studies.options import RunOptions

if TYPE_CHECKING:
    import xarray


def elasticity(
    model: Source,
    of: str = "R0",
    *,
    parameters: Sequence[str] | str | None = None,
    time: Times | None = None,
    points: int | None = None,
    times: Times | None = None,
    **solver: object,
) -> "xarray.Dataset":
    """How an output responds to each parameter and initial value: (p / out) d out / d p.

    Args:
        of: any output formula, such as "R0", "peak(I)" or "equilibrium(I)".
        parameters: the names to take it by, such as `["beta", "I(0)"]`. The default is all.
        time, points, times, **solver: as for `run`. The tolerances default to 1e-8 and 1e-11.

    Returns:
        `value`, `status`, and `elasticity` and `derivative` along `parameter`.
    """
    model, tight = as_model(model), Solver.of(TOLERANCES | solver)
    options = RunOptions(time=time, points=points, times=times, solver=tight)
    return elasticities(model, of, parameters, options)
