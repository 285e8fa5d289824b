"""A whole Sobol study of malaria-typhoid over all its parameters, beside SALib with SciPy."""

import dataclasses
import functools
import os
import tempfile
from typing import Any

import numpy as np
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

import sweep
from benchmarks import records
from benchmarks.peers.equations import Equations
from benchmarks.peers.measure import in_processes, loosest
from benchmarks.peers.tools import Lsoda, Simd
from sweep.analysis.sensitivity.ranges import around
from sweep.bench.timing import fastest, timed
from sweep.bench.workloads import CHECKED_RUNS, FLOOR, WORKLOADS, SampledRange, error
from sweep.engines.options import Solver
from sweep.model import Flat

SPREAD = 0.2
STATE = "X_II"


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    base, subsample = (64, 2) if quick else (16_384, 64)
    cores = Solver().cores
    flat = Flat(WORKLOADS["uneven"].model)
    ranges = {name: SampledRange(r["from"], r["to"]) for name, r in around(flat, SPREAD)[0].items()}
    workload = dataclasses.replace(WORKLOADS["uneven"], ranges=ranges)
    equations, group = Equations(workload), len(ranges) + 2
    ours, scipy = Simd(workload, equations), Lsoda(workload, equations)

    def study(runs: int, rtol: float) -> Any:
        options = {"time": workload.time, "rtol": rtol, "atol": rtol * FLOOR, "progress": False}
        outputs = {"y": f"final({STATE})"}
        return sweep.sensitivity(
            workload.model, outputs=outputs, method="sobol", spread=SPREAD, runs=runs, **options
        )

    # First, while nothing is compiled or imported.
    compiling = timed(lambda: study(64, 1e-6))[0] - timed(lambda: study(64, 1e-6))[0]
    checked = workload.rows(CHECKED_RUNS)
    exact = scipy.trial(1e-12)(checked)
    rtol = loosest(lambda r: error(workload.states(ours.run(checked, r)), exact) < workload.target)
    peer_rtol = loosest(lambda r: error(scipy.trial(r)(checked), exact) < workload.target)
    assert rtol and peer_rtol
    seconds, result = timed(functools.partial(study, base, rtol))
    seconds = min(seconds, fastest(functools.partial(study, base, rtol), 2))

    bounds = [[r.low, r.high] for r in ranges.values()]
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": bounds}
    sampling, rows = timed(lambda: sample(problem, base, calc_second_order=False, seed=0))
    part = in_processes(functools.partial(scipy.trial(peer_rtol), rows[: subsample * group]), cores)
    solving = part * base / subsample / cores
    # SALib analyses its own sample, in full; our solver stands in to supply the outputs.
    y = ours.run(rows, rtol)[f"final_{STATE}"].values
    analysing, theirs = timed(lambda: analyze(problem, y, calc_second_order=False, seed=1))
    peer = sampling + solving + analysing
    difference = max(np.abs(result[f"y_{i}"].values - theirs[i]).max() for i in ("S1", "ST"))

    print(
        f"final({STATE}), {len(ranges)} parameters within {SPREAD:.0%}, {len(rows):,} runs, "
        f"{cores} cores, error under {workload.target:g}. SciPy's solves are timed on "
        f"{subsample * group:,} runs a core and scaled up. The indices differ by at most "
        f"{difference:.1g}.\n"
    )
    records.print_table(
        ["tool", "rtol", "sample s", "solve s", "indices s", "whole study s", "compile s"],
        [
            ["sweep", rtol, None, None, None, seconds, compiling],
            ["SALib with SciPy LSODA", peer_rtol, sampling, solving, analysing, peer, None],
        ],
    )
    targets = [records.target("Sobol study against SALib with SciPy", peer / seconds, 200)]
    records.print_targets(targets)
    record = {
        "base": base,
        "runs": len(rows),
        "sweep": {"rtol": rtol, "seconds": seconds, "compile_seconds": compiling},
        "salib": {"rtol": peer_rtol, "seconds": peer, "timed_runs_a_core": subsample * group},
        "salib_seconds": {"sample": sampling, "solve": solving, "analyze": analysing},
        "largest_difference": difference,
        "targets": targets,
    }
    records.save("sensitivity", record)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SWEEP_CACHE"] = cache
        main()
