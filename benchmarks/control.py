"""The seven typhoid strategies, beside CasADi with IPOPT: once compiled, and from a cold start."""

import compileall
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import timeit
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks import control_casadi, records
from sweep.control.problem import ControlProblem
from sweep.control.settings import ControlSettings
from sweep.engines import options
from sweep.studies.control.task import ControlTask
from sweep.task import Stop

ROOT = Path(__file__).resolve().parent.parent
EXPERIMENT = ROOT / "experiments" / "control-typhoid.toml"
# By IPOPT on 1,000 to 2,000 intervals.
REFERENCE = np.array([3913.3867, 10826.4574, 5529.3794, 3896.8757, 3379.8820, 5291.3376, 3333.1233])
ERRORS = (1e-5, 1e-7)
INTERVALS = (18, 25, 35, 50, 100, 200, 280, 400)
# Each tool runs at the loosest of these that meets the error.
TOLERANCES = (1e-3, 1e-4, 1e-6)

Solver = Callable[[], Any]


def by_sweep(method: str, intervals: int, tolerance: float) -> Solver:
    """The whole public call, with its checks, the run without control and the adaptive solve."""
    model, problem = (
        sweep.load("typhoid-carrier"),
        tomllib.loads(EXPERIMENT.read_text("utf-8"))["control"],
    )
    keywords = {key: problem[key] for key in ("minimize", "bounds", "strategies")}
    keywords |= {"method": method, "steps": intervals, "tolerance": tolerance, "progress": False}

    def solve() -> Any:
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            result = sweep.optimal_control(model, **keywords)
        return np.where(result["converged"].values, result["objective"].values, np.nan)[1:]

    return solve


def by_worker(intervals: int, tolerance: float) -> Solver:
    """The compiled sweep alone, as each row of a design pays for it, and as CasADi is timed."""
    given = tomllib.loads(EXPERIMENT.read_text("utf-8"))["control"]
    problem = ControlProblem(
        sweep.load("typhoid-carrier"),
        (),
        ControlSettings("fbs", intervals, "adaptive", tolerance, 1000),
        **{key: given.get(key) for key in ("minimize", "maximize", "bounds", "strategies")},
        guess=None,
        subject_to=None,
        measures={},
    )
    worker = ControlTask(problem, solver=options.Solver()).start(1)

    def solve() -> Any:
        values, _ = worker(np.zeros((1, 0)), Stop())
        return np.where(values["converged"], values["objective"], np.nan)[0, 1:]

    return solve


def by_casadi(intervals: int, tolerance: float) -> Solver:
    return control_casadi.build(intervals, expand=True, tolerance=tolerance)


def warm(tool: str, make: Callable[[int, float], Solver], errors: tuple[float, ...]) -> list[dict]:
    """For each error, the time on the coarsest grid that meets it."""
    rows, wanted, setup = [], list(errors), {}
    for intervals, tolerance in itertools.product(INTERVALS, TOLERANCES):
        began = time.perf_counter()
        solve = make(intervals, tolerance)
        error = np.abs(solve() / REFERENCE - 1).max()
        setup.setdefault(intervals, time.perf_counter() - began)
        while wanted and error <= wanted[0]:
            seconds = min(timeit.repeat(solve, number=1, repeat=5))
            rows.append(
                {"tool": tool, "wanted": wanted.pop(0), "error": error, "intervals": intervals}
                | {"tolerance": tolerance, "ms": 1e3 * seconds, "first_call_s": setup[intervals]}
            )
        if not wanted:
            return rows
    sys.exit(f"{tool} did not reach an error of {wanted[0]:g}.")


def cold(arguments: list[str]) -> float:
    """A new process, with no compiled code on disk."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        environment = os.environ | {"SWEEP_CACHE": cache}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        if done.returncode or "nan" in done.stdout.split():
            sys.exit(f"{' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")
        return time.perf_counter() - began


def cold_sweep(method: str, intervals: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        experiment = Path(folder) / "typhoid.toml"
        experiment.write_text(
            f'{EXPERIMENT.read_text("utf-8")}method = "{method}"\nsteps = {intervals}\n', "utf-8"
        )
        run = ["run", str(experiment), "-o", f"{folder}/typhoid.h5", "--no-plots"]
        return cold(["-c", "from sweep.cli import main; main()", *run])


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    errors, intervals = (ERRORS[:1], 50) if quick else (ERRORS, 1000)
    rows = warm("CasADi", by_casadi, errors) + warm(
        "fbs", functools.partial(by_sweep, "fbs"), errors
    )
    rows += warm("fbs, solver alone", by_worker, errors)
    if not quick:
        rows += warm("shooting", functools.partial(by_sweep, "shooting"), errors[:1])
    records.print_table(list(rows[0]), [row.values() for row in rows])

    # pip compiles what it installs, CasADi too; a checkout may have no bytecode.
    compileall.compile_dir(ROOT / "sweep", quiet=1)
    starts = {"CasADi": cold(["-m", "benchmarks.control_casadi", str(intervals)])}
    starts |= {method: cold_sweep(method, intervals) for method in ("fbs", "shooting")}
    records.print_table([f"cold start, {intervals} intervals", "s"], starts.items())

    ms = {(row["tool"], row["wanted"]): row["ms"] for row in rows}
    targets = [
        records.target(
            f"seven typhoid strategies, compiled: {tool}, error {error:g}",
            ms["CasADi", error] / ms[tool, error],
            10,
            100,
        )
        for tool in ("fbs", "fbs, solver alone")
        for error in errors
    ]
    ratio = starts["CasADi"] / starts["fbs"]
    targets.append(records.target("seven typhoid strategies, cold start", ratio, 1))
    records.print_targets(targets)
    records.save("control", {"compiled": rows, "cold_start_s": starts, "targets": targets})


if __name__ == "__main__":
    main()
