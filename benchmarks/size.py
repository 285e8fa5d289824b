"""Large models: how the cost of a run grows with the model, and how soon a command answers."""

import dataclasses
import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks import records
from sweep.bench.timing import timed
from sweep.bench.workloads import WORKLOADS, BenchmarkProblem, seasonal_seir

GROUPS = (16, 64, 256)
RUNS = {"simd": 512, "diffrax": 32}
MODEL = """time = 200
infected = ["E", "I"]
[parameters]
beta = 0.04
sigma = 0.33
gamma = 0.2
N = {people}
C = {{ file = "contacts.csv" }}
[initial]
S = "N - 10"
E = "0*N"
I = "0*N + 10"
R = "0*N"
[definitions]
infection = "beta*S*(C @ (I/N))"
[equations]
S = "-infection"
E = "infection - sigma*E"
I = "sigma*E - gamma*I"
R = "gamma*I"
"""


def measure(workload: BenchmarkProblem, engine: str) -> dict[str, Any]:
    design = sweep.table(workload.columns(RUNS[engine]))
    options = {"engine": engine, "threads": 1, "progress": False}
    call = functools.partial(sweep.run, workload.model, design, workload.outputs, **options)
    cold, warm = timed(call)[0], timed(call)[0]
    return {"compile_seconds": cold - warm, "microseconds": 1e6 * warm / RUNS[engine]}


def cold_seconds(groups: int, call: str) -> float:
    """The time of a whole process with no cache, which makes `call` on a model file `m`."""
    values = seasonal_seir(groups).parameters
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "contacts.csv"), values["C"], delimiter=",")
        path = Path(folder, "model.toml")
        path.write_text(MODEL.format(people=values["N"].tolist()), "utf-8")
        command = [sys.executable, "-c", f"import sys, sweep; m = sys.argv[1]; {call}", path]
        return timed(functools.partial(subprocess.run, command, check=True, capture_output=True))[0]


def first_answers(scale: float) -> list[dict[str, Any]]:
    """Each as the speed against the small case: 1/4 is four times as long."""

    def peaks(count: int) -> str:
        outputs = {f"peak_{i}": f"peak(I[{i}])" for i in range(count)}
        return f"sweep.run(m, sweep.table({{'beta': [0.04]}}), {outputs})"

    found = []
    for work, groups, call, most in (
        ("simulate", 250, "sweep.simulate(m)", 4),
        ("R0", 75, "sweep.r0(m)", 4),
        ("analyze", 75, "from sweep.cli import main; sys.argv[1:1] = ['analyze']; main()", 10),
    ):
        groups = round(groups * scale)
        ratio = cold_seconds(1, call) / cold_seconds(groups, call)
        found.append(records.target(f"{work}, {4 * groups:,} states against 4", ratio, 1 / most))
    groups = round(30 * scale)
    ratio = cold_seconds(groups, peaks(1)) / cold_seconds(groups, peaks(groups))
    return [*found, records.target(f"the peaks of {groups} groups against one", ratio, 1 / 2)]


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    sizes, rows = [], []
    for count in (4,) if quick else GROUPS:
        build = functools.partial(seasonal_seir, count)
        workload = dataclasses.replace(WORKLOADS["wide"], build=build)
        found = {engine: measure(workload, engine) for engine in RUNS}
        sizes.append({"states": 4 * count} | found)
        rows.append([4 * count, *(x for engine in RUNS for x in found[engine].values())])
    columns = [f"{engine}, {what}" for engine in RUNS for what in ("compile s", "µs a run")]
    records.print_table(["states", *columns], rows)
    targets = first_answers(0.1 if quick else 1)
    records.print_targets(targets)
    records.save("size", {"sizes": sizes, "targets": targets})


if __name__ == "__main__":
    main()
