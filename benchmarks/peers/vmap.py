"""What a JAX user would write: `jax.vmap(diffeqsolve)`. As a script, it is a whole sweep."""

import sys
from collections.abc import Callable

import diffrax
import h5py
import jax

from sweep.bench.workloads import FLOOR, WORKLOADS, BenchmarkProblem
from sweep.model import Flat, Inputs


def vmapped(workload: BenchmarkProblem) -> Callable[..., jax.Array]:
    """`solve(rows, rtol)`, which gives the final states."""
    flat = Flat(workload.model)
    inputs = Inputs(flat, list(workload.ranges))

    def solve(row: jax.Array, rtol: jax.Array) -> jax.Array:
        p, y0 = inputs(row, inputs.fixed)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(flat.field),
            diffrax.Kvaerno5() if workload.name == "stiff" else diffrax.Tsit5(),
            *flat.span(workload.time),
            dt0=None,
            y0=y0,
            args=p,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * FLOOR),
            max_steps=100_000,
            throw=False,
        )
        return solution.ys[0]

    return jax.jit(jax.vmap(solve, in_axes=(0, None)))


if __name__ == "__main__":
    name, runs, rtol, path = sys.argv[1:]
    rows = WORKLOADS[name].rows(int(runs))
    with h5py.File(path, "w") as file:
        file["rows"], file["final"] = rows, vmapped(WORKLOADS[name])(rows, float(rtol))
