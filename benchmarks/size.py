"""Both engines on ever larger age-structured models, to see where unrolling stops paying."""

import dataclasses
import functools
import os
from typing import Any

import sweep
from benchmarks import records
from sweep.bench.timing import timed
from sweep.bench.workloads import WORKLOADS, BenchmarkProblem, seasonal_seir
from sweep.model import Flat
from sweep.system.graph import ModelGraph

GROUPS = (16, 32, 64, 96)
RUNS = {"simd": 2048, "diffrax": 64}


def measure(workload: BenchmarkProblem, engine: str) -> dict[str, Any]:
    design = sweep.table(workload.columns(RUNS[engine]))
    options = {"engine": engine, "method": "tsit5", "threads": 1, "progress": False}
    call = functools.partial(sweep.run, workload.model, design, workload.outputs, **options)
    (cold, result), warm = timed(call), timed(call)[0]
    if result.attrs["engine"] != engine:
        return {}
    return {"compile_seconds": cold - warm, "microseconds": 1e6 * warm / RUNS[engine]}


def main() -> None:
    groups = (4,) if records.options(__doc__).parse_args().quick else GROUPS
    os.environ["SWEEP_CACHE"] = ""
    sizes, rows = [], []
    for count in groups:
        build = functools.partial(seasonal_seir, count)
        workload = dataclasses.replace(WORKLOADS["wide"], build=build)
        found = {engine: measure(workload, engine) for engine in RUNS}
        size = {"states": 4 * count, "nodes": ModelGraph.of(Flat(workload.model)).size}
        sizes.append(size | found)
        keys = ("compile_seconds", "microseconds")
        rows.append([*size.values(), *(found[e].get(key) for e in RUNS for key in keys)])
    columns = [f"{engine}, {what}" for engine in RUNS for what in ("compile s", "µs a run")]
    records.print_table(["states", "nodes", *columns], rows)
    records.save("size", {"sizes": sizes})


if __name__ == "__main__":
    main()
