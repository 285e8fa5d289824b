"""The targets that are not one tool's time against another's on the same rows."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import h5py

from benchmarks.peers.tools import Simd
from sweep.bench.timing import fastest, timed
from sweep.bench.workloads import FLOOR, BenchmarkProblem

POINTS = 101


def cold_start(
    workload: BenchmarkProblem, runs: int, rtol: float, plain_rtol: float
) -> dict[str, Any]:
    """Seconds from starting a process to a closed file, for the command and for a plain script."""
    ranges = [
        f'{name} = {{ from = {r.low}, to = {r.high}, scale = "{"log" if r.log else "linear"}" }}'
        for name, r in workload.ranges.items()
    ]
    lines = [
        f'model = "{workload.model.name}"\ntime = {workload.time}',
        *("[vary]", *ranges),
        f'[design]\nkind = "random"\nruns = {runs}',
        *("[outputs]", *(f'{name} = "{text}"' for name, text in workload.outputs.items())),
        f"[solver]\nrtol = {rtol}\natol = {rtol * FLOOR}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        experiment = Path(folder, "cold.toml")
        experiment.write_text("\n".join(lines), "utf-8")

        def seconds(*command: object) -> float:
            environment = os.environ | {"SWEEP_CACHE": f"{folder}/cache"}
            arguments = [sys.executable, *map(str, command)]
            options: dict[str, Any] = {"env": environment, "check": True, "capture_output": True}
            return timed(functools.partial(subprocess.run, arguments, **options))[0]

        ours = ["-c", "from sweep.cli import main; main()", "run", experiment, "--no-plots", "-o"]
        plain = ["-m", "benchmarks.peers.vmap", workload.name, runs, plain_rtol]
        return {
            "runs": runs,
            "empty_cache": seconds(*ours, f"{folder}/first.h5"),
            "warm_cache": seconds(*ours, f"{folder}/second.h5"),
            "plain_script": seconds(*plain, f"{folder}/plain.h5"),
        }


def methods(tool: Simd, runs: int, rtol: float) -> dict[str, float]:
    """Microseconds a run with and without the watch for stiffness, timed in turns."""
    rows = tool.workload.rows(runs)
    calls = {m: functools.partial(tool.run, rows, rtol, method=m) for m in ("auto", "tsit5")}
    times = [{method: timed(call)[0] for method, call in calls.items()} for _ in range(41)]
    return {method: 1e6 * median(turn[method] for turn in times) / runs for method in calls}


def series(tool: Simd, runs: int, rtol: float) -> dict[str, float]:
    """Microseconds a run to a file: every state's series, its final value, and the bare bytes."""
    rows = tool.workload.rows(runs)
    outputs = {f"series_{state}": f"series({state})" for state in tool.workload.model.initial}
    options = {"outputs": outputs, "points": POINTS}
    arrays = {name: tool.run(rows, rtol, **options)[name].values for name in outputs}

    def write(path: str) -> None:
        with h5py.File(path, "w") as file:
            file.update(arrays)
            file.flush()
            os.fsync(file.id.get_vfd_handle())

    def microseconds(call: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            paths = (f"{folder}/{i}.h5" for i in range(3))
            return 1e6 * fastest(lambda: call(next(paths)), 3) / runs

    return {
        "series": microseconds(lambda path: tool.run(rows, rtol, path=path, **options).close()),
        "final": microseconds(lambda path: tool.run(rows, rtol, path=path).close()),
        "writing": microseconds(write),
    }
