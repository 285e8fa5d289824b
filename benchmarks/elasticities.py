"""Elasticities of R0 beside a vmapped `eigvals`, and of a peak beside central differences."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sweep
from benchmarks import records
from sweep.bench.timing import fastest, timed
from sweep.bench.workloads import CHECKED_RUNS, FLOOR, WORKLOADS
from sweep.engines.options import Solver
from sweep.model import Flat, Inputs

BATCHES = (16, 128, 1024)
BY = ("Lambda", "beta", "gamma", "mu")
CORES = Solver().cores
RTOL = 1e-6
STEPS = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)


def compile_seconds(call: Callable[[], object]) -> float:
    return max(timed(call)[0] - timed(call)[0], 0.0)


def eigvals_r0() -> Callable[[jax.Array], jax.Array]:
    """R0 of a batch as one would write it in JAX, given the disease-free state in closed form."""
    workload = WORKLOADS["uneven"]
    flat = Flat(workload.model)
    inputs, infected = Inputs(flat, list(workload.ranges)), flat.infected

    def r0(row: jax.Array) -> jax.Array:
        p, _ = inputs(row, inputs.fixed)
        v = flat.parameters.unpack(p)
        free = flat.states.pack(
            {"X_SS": v["Lambda_h"] / v["mu_h"], "S_m": v["Lambda_m"] / v["mu_m"]}
        )

        def slopes(function: Callable[..., jax.Array]) -> jax.Array:
            return jax.jacfwd(lambda x: function(0.0, free.at[infected].set(x), p)[infected])(
                free[infected]
            )

        new = slopes(flat.new_infections)
        generation = jnp.linalg.solve((new - slopes(flat.field)).T, new.T)
        return jnp.abs(jnp.linalg.eigvals(generation)).max()

    return jax.jit(jax.vmap(r0))


def reproduction(runs: int, peer_runs: int, batches: tuple[int, ...]) -> dict[str, Any]:
    workload = WORKLOADS["uneven"]
    outputs = {"R0": "R0", "elasticities": "elasticity(R0)"}

    def ours(design: Any) -> Any:
        return sweep.run(workload.model, design, outputs, progress=False)

    few, many = (sweep.table(workload.columns(count)) for count in (CHECKED_RUNS, runs))
    compiling = compile_seconds(lambda: ours(few))
    seconds, checked = fastest(lambda: ours(many)), ours(few)

    peer, rows = eigvals_r0(), workload.rows(peer_runs)
    peer_compiling = compile_seconds(lambda: np.asarray(peer(rows[: batches[0]])))

    def theirs(batch: int) -> float:
        # Calls from several threads deadlock, so the peer is credited with perfect scaling.
        start = time.process_time()
        for part in np.split(rows, len(rows) // batch):
            peer(part).block_until_ready()
        return (time.process_time() - start) / CORES

    peer_seconds, batch = min((theirs(batch), batch) for batch in batches * 3)
    difference = np.abs(np.asarray(peer(rows[:CHECKED_RUNS])) / checked.R0.values - 1).max()
    return {
        "runs": runs,
        "elasticities": checked.sizes["parameter"],
        "microseconds": seconds / runs * 1e6,
        "compile_seconds": compiling,
        "peer_runs": peer_runs,
        "peer_batch": batch,
        "peer_microseconds": peer_seconds / peer_runs * 1e6,
        "peer_compile_seconds": peer_compiling,
        "relative_difference": difference,
    }


def peak(runs: int) -> dict[str, Any]:
    """Both at one tolerance, which favours the differences: they need a tighter one to match."""
    workload = WORKLOADS["small"]
    outputs = {"peak": "peak(I)"} | {f"by_{name}": f"elasticity(peak(I), {name})" for name in BY}

    def run(design: Any, wanted: Any, rtol: float = RTOL) -> Any:
        options = {"time": workload.time, "rtol": rtol, "atol": rtol * FLOOR, "progress": False}
        return sweep.run(workload.model, design, wanted, **options)

    def columns(count: int) -> dict[str, np.ndarray]:
        own = {name: np.full(count, workload.model.parameters[name]) for name in BY}
        return own | workload.columns(count)

    def around(count: int, step: float) -> Any:
        """The 2k + 1 rows of each run: as it is, each parameter up, and each down."""
        signs = np.vstack([np.zeros(len(BY)), np.eye(len(BY)), -np.eye(len(BY))])
        factors = zip(columns(count).items(), np.exp(step * signs.T), strict=True)
        return sweep.table({name: np.outer(x, factor).ravel() for (name, x), factor in factors})

    def differences(design: Any, step: float, rtol: float = RTOL) -> np.ndarray:
        peaks = run(design, "peak(I)", rtol).peak_I.values.reshape(-1, 2 * len(BY) + 1)
        return (peaks[:, 1 : 1 + len(BY)] - peaks[:, 1 + len(BY) :]) / (2 * step * peaks[:, :1])

    few = sweep.table(columns(CHECKED_RUNS))
    compiling = compile_seconds(lambda: run(few, outputs))
    peer_compiling = compile_seconds(lambda: run(few, "peak(I)"))
    exact = differences(around(CHECKED_RUNS, 1e-5), 1e-5, 1e-13)
    checked = run(few, outputs)
    peer_error, step = min(
        (np.abs(differences(around(CHECKED_RUNS, h), h) - exact).max(), h) for h in STEPS
    )
    many, spread = sweep.table(columns(runs)), around(runs, step)
    return {
        "runs": runs,
        "parameters": len(BY),
        "rtol": RTOL,
        "microseconds": fastest(lambda: run(many, outputs)) / runs * 1e6,
        "compile_seconds": compiling,
        "error": np.abs(np.column_stack([checked[f"by_{name}"] for name in BY]) - exact).max(),
        "plain_microseconds": fastest(lambda: run(many, "peak(I)")) / runs * 1e6,
        "peer_microseconds": fastest(lambda: differences(spread, step)) / runs * 1e6,
        "peer_compile_seconds": peer_compiling,
        "peer_step": step,
        "peer_error": peer_error,
    }


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    r0 = reproduction(16_384, 512, BATCHES[1:2]) if quick else reproduction(10**6, 32_768, BATCHES)
    top, k = peak(4096 if quick else 200_000), len(BY)
    print(
        f"On {CORES} cores; the time of eigvals is its processor time divided by {CORES}. "
        "The two values of R0 differ by at most "
        f"{r0['relative_difference']:.1g}, relatively. Elasticities of the peak cost as much as "
        f"{top['microseconds'] / top['plain_microseconds']:.1f} plain runs.\n"
    )
    rows = [
        (f"R0 and {r0['elasticities']} elasticities, malaria-typhoid", r0, ""),
        ("R0 alone, vmapped eigvals", r0, "peer_"),
        (f"peak(I) and {k} elasticities, diarrhoea", top, ""),
        (f"central differences, {2 * k + 1} runs", top, "peer_"),
    ]
    keys = ("microseconds", "error", "compile_seconds")
    records.print_table(
        ["work", "µs a row", "error", "compile, s"],
        ([work, *(data.get(whose + key) for key in keys)] for work, data, whose in rows),
    )
    ratios = [data["peer_microseconds"] / data["microseconds"] for data in (r0, top)]
    targets = [
        records.target("R0 with all elasticities, against eigvals for R0", ratios[0], 10, 100),
        records.target("elasticities of peak(I), against differences", ratios[1], 1, 2 + 1 / k),
    ]
    records.print_targets(targets)
    records.save("elasticities", {"cores": CORES, "R0": r0, "peak": top, "targets": targets})


if __name__ == "__main__":
    main()
