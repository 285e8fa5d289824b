"""The outputs at the equilibrium that a run tends to."""

import jax

from sweep.arrays import Array, Parameters, Rows, Scalar, State
from sweep.engines.base import Arguments, Backend
from sweep.numerics.step_control import Limits
from sweep.outputs import pointwise
from sweep.outputs.pipeline import Items, Source
from sweep.system.request import Request, joined


def source(request: Request, backend: Backend, reverse: bool = False) -> Source:
    """With `reverse`, its items can be differentiated in reverse mode."""
    from sweep.analysis.equilibria.approach import ApproachOptions
    from sweep.analysis.equilibria.settling import Settling

    flat = request.inputs.flat
    settling = Settling(flat, reverse=reverse)

    def values(t0: Scalar, p: Parameters, y0: State, *options: Scalar) -> tuple[jax.Array, ...]:
        t, y, p, status = settling(t0, p, y0, ApproachOptions(*options))
        parts = [
            flat.value(item.args[0], t, y, p, y0)
            if item.args
            else settling.dominant_eigenvalue(t, y, p)
            for item in request.shapes
        ]
        return joined(parts), status

    mapped = pointwise.source(request, values, backend, extra=len(ApproachOptions._fields))

    def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
        xp, shared, limits = backend.xp, arguments.shared, Limits(*arguments.limits)
        options = ApproachOptions(
            *arguments.own_span, shared[1], limits.rtol, limits.max_steps, limits.max_step
        )
        return mapped(rows, arguments._replace(shared=xp.append(shared, xp.array(options))))

    return run
