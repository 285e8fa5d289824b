"""The outputs at the equilibrium that a run tends to."""

import jax

from sweep.arrays import Parameters, Scalar, State
from sweep.engines.options import Solver
from sweep.outputs.pointwise import Pointwise
from sweep.system.request import Request, joined


def equilibrium(request: Request, solver: Solver, reverse: bool = False) -> Pointwise:
    from sweep.analysis.equilibria.settling import Settling

    flat = request.inputs.flat
    settling = Settling(flat, rtol=solver.rtol, max_steps=solver.max_steps, reverse=reverse)

    def values(t0: Scalar, p: Parameters, y0: State) -> tuple[jax.Array, jax.Array]:
        t, y, p, status = settling(t0, p, y0)
        parts = [
            flat.value(item.args[0], t, y, p, y0)
            if item.args
            else settling.dominant_eigenvalue(t, y, p)
            for item in request.shapes
        ]
        return joined(parts), status

    return values
