"""Peak memory and time of `small` at a million to a hundred million runs, and a writer's limit.

Each measurement has a process of its own, so that its peak memory is its own. The files go in the
system's temporary folder (5 GB at most), and are deleted.
"""

import importlib.util
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks import records
from sweep.bench import machine
from sweep.runner import carry_out
from sweep.task import Choice, Field

# Repeats matter only where a run is short enough for noise to decide it.
REPEATED_UP_TO = 10**7


def sweep_once(runs: int, path: Path | None) -> dict[str, float]:
    from sweep.bench.workloads import WORKLOADS
    from sweep.engines.options import Solver
    from sweep.studies.options import RunOptions
    from sweep.studies.sweep.compute import prepare

    work = WORKLOADS["small"]
    vary = {name: {"from": span.low, "to": span.high} for name, span in work.ranges.items()}
    model = work.model
    began, cpu = time.perf_counter(), time.process_time()
    design = sweep.sample(vary, runs, kind="lhs")
    options = RunOptions(time=work.time, solver=Solver(engine="simd"), progress=False, path=path)
    result = prepare(model, design, work.outputs, options)()
    result.close()
    measured = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
    if result.attrs["runs_failed"]:
        raise RuntimeError("Some runs failed, so the times would mean nothing.")
    if result.path:
        result.path.unlink()
    return measured | {"bytes": result.nbytes}


def measure(runs: int, to_file: bool) -> dict[str, Any]:
    """From the call to the closed, synced file, once compiled."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scale.h5") if to_file else None
        first = sweep_once(1000, path=path)["seconds"]
        try:
            trials = [
                sweep_once(runs, path=path) for _ in range(3 if runs <= REPEATED_UP_TO else 1)
            ]
        except sweep.SweepError as error:
            return {"refused": str(error)}
    best = min(trials, key=lambda trial: trial["seconds"])
    return best | {"compile": first, "peak": machine.peak_memory()}


class Instant:
    """A task with the outputs of `small` that takes no time, so that only the client is busy."""

    varied, coords = ("beta", "gamma"), {}
    fields = dict.fromkeys("SITR", Field())
    choice = Choice("none", "none")
    device, chunk, threads, divisible = "cpu", 16_384, 1, True

    def describe(self) -> dict[str, Any]:
        return {}

    def start(self, runs: int, earlier: Choice | None = None) -> Instant:
        return self

    def __call__(self, rows: np.ndarray, stop: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return dict.fromkeys(self.fields, rows[:, 0]), np.zeros(len(rows), int)


def measure_client(runs: int) -> float:
    """The client's CPU time for each run. The scheduler shares its process, and is counted."""
    import distributed

    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    vary = dict.fromkeys(Instant.varied, {"from": 0, "to": 1})
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs=loopback,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for size in (1000, runs):  # the first only warms up
            design, cpu = sweep.sample(vary, size, kind="random"), time.process_time()
            path = Path(folder, f"{size}.h5")
            carry_out(Instant(), design, path=path, progress=False, scheduler=client).close()
        return (time.process_time() - cpu) / runs


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    sizes = [10**5] if quick else [10**6, 10**7, 10**8]
    measured = [
        {"runs": runs, "memory": apart(measure, runs, False), "file": apart(measure, runs, True)}
        for runs in sizes
    ]
    rows, targets = [], []
    for entry in measured:
        runs, held, file = entry["runs"], entry["memory"], entry["file"]
        if "refused" in file:
            raise SystemExit(file["refused"])
        peak = file["peak"] and file["peak"] / 1e6
        each = 1e6 * file["seconds"] / runs
        row = [f"{runs:,}", file["bytes"] / 1e6, peak, file["seconds"], each]
        rows.append([*row, held.get("seconds"), file["compile"]])
        if "seconds" in held:
            work = f"{runs:,} runs to HDF5, against memory"
            targets.append(records.target(work, held["seconds"] / file["seconds"], 1 / 1.25))
    header = ["runs", "file (MB)", "peak memory (MB)", "to HDF5 (s)", "µs a run", "in memory (s)"]
    records.print_table([*header, "first call (s)"], rows)
    records.print_targets(targets)
    data: dict[str, Any] = {"sizes": measured, "targets": targets}

    if importlib.util.find_spec("distributed"):
        runs = 10**5 if quick else 2 * 10**7
        computing = measured[-1]["file"]["cpu"] / sizes[-1]
        writing = apart(measure_client, runs)
        data["cluster"] = {"worker_cpu": computing, "client_cpu": writing}
        records.print_table(
            ["a worker's core (µs a run)", "the client (µs a run)", "cores fed (an estimate)"],
            [[1e6 * computing, 1e6 * writing, computing / writing]],
        )
    records.save("scale", data)


if __name__ == "__main__":
    main()
