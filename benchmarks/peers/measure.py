"""One procedure for every tool: find its tolerance, tune it, and time it."""

import contextlib
import functools
import itertools
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from benchmarks.peers.tools import Solve, Tool
from sweep.bench.timing import timed
from sweep.bench.workloads import CHECKED_RUNS, BenchmarkProblem, error

# Rung r is the tolerance 10^(-r/8); between rungs, a fifth-order method's work differs by 6%.
DECADE = 8
LOOSEST, FIRST, TIGHTEST = 1 * DECADE, 6 * DECADE, 15 * DECADE


def loosest(passes: Callable[[float], bool]) -> float | None:
    """The loosest tolerance on the ladder that passes, if any does."""
    good = functools.cache(lambda rung: passes(10 ** (-rung / DECADE)))
    rung = FIRST
    while not good(rung):
        rung += DECADE
        if rung > TIGHTEST:
            return None
    for step in (DECADE, 4, 2, 1):
        while rung - step >= LOOSEST and good(rung - step):
            rung -= step
    return 10 ** (-rung / DECADE)


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Confine every thread of this process, and those that it starts, to `count` cores."""
    allowed = os.sched_getaffinity(0)

    def confine(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    confine(set(sorted(allowed)[:count]))
    try:
        yield
    finally:
        confine(allowed)


def enough_runs(solve: Solve, workload: BenchmarkProblem, seconds: float) -> int:
    """A power of two that keeps `solve` busy for about `seconds`."""
    runs = CHECKED_RUNS
    while True:
        call = functools.partial(solve, workload.rows(runs))
        took = timed(call)[0]
        if took > seconds / 4:
            # The first call at a new size may have compiled.
            took = min(took, timed(call)[0])
        if took > seconds / 4:
            return int(runs * 2 ** round(math.log2(seconds / took)))
        runs *= 2 ** min(round(math.log2(seconds / took)), 7)


def tune(tool: Tool, reference: np.ndarray, quick: bool) -> dict[str, Any]:
    """The best tolerance and settings of `tool`, and its work at two other tolerances."""
    workload = tool.workload
    checked = workload.rows(len(reference))

    def states(result: Any) -> np.ndarray:
        return result if isinstance(result, np.ndarray) else workload.states(result)

    def error_of(solve: Solve) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return error(states(solve(checked)), reference)
            except RuntimeError:  # How CVODE reports a failed run.
                return math.inf

    def attempt(rtol: float, settings: dict[str, Any], runs: int, repeats: int) -> dict[str, Any]:
        compiling, solve = tool.solver(rtol, **settings)
        found = {"rtol": rtol, "settings": settings, "compile_seconds": compiling}
        found |= {"error": error_of(solve), "microseconds": math.inf}
        if math.isfinite(found["error"]):
            rows = workload.rows(max(runs, settings.get("batch", 0)))
            calls = [timed(lambda: solve(rows)) for _ in range(repeats)]
            failed = int((~np.isfinite(states(calls[0][1])).all(axis=1)).sum())
            microseconds = 1e6 * min(took for took, _ in calls) / len(rows)
            found |= {"runs": len(rows), "failed": failed, "microseconds": microseconds}
        return found

    def tolerance(settings: dict[str, Any]) -> float | None:
        return loosest(lambda rtol: error_of(tool.solver(rtol, **settings)[1]) < workload.target)

    with on_cores(1):
        rtol = loosest(lambda rtol: error_of(tool.trial(rtol)) < workload.target)
        if rtol is None:
            return {}
        settings = {key: values[0] for key, values in tool.choices.items()}
        solve = tool.solver(rtol, **settings)[1]
        runs = CHECKED_RUNS
        if not quick:
            runs = max(enough_runs(solve, workload, tool.seconds), tool.fewest)
        best = attempt(rtol, settings, runs, 2)
        for key, values in () if quick else tool.choices.items():
            for value in values[1:]:
                settings = best["settings"] | {key: value}
                other = attempt(rtol, settings, runs, 2)
                if tool.settings_change_error and other["microseconds"] < 3 * best["microseconds"]:
                    other = attempt(tolerance(settings) or rtol, settings, runs, 2)
                if (
                    other["error"] < workload.target
                    and other["microseconds"] < best["microseconds"]
                ):
                    best = other
                elif other["microseconds"] > 1.15 * best["microseconds"]:
                    break
        rtol = best["rtol"]
        others = [attempt(rtol * factor, best["settings"], runs, 1) for factor in (30, 1 / 100)]
    return best | {"curve": [{key: p[key] for key in ("error", "microseconds")} for p in others]}


def race(tuned: Mapping[Tool, dict[str, Any]], cores: int, rounds: int) -> None:
    """Give each tool its median times, on one core and on `cores`.

    The tools take turns, so that a machine whose speed drifts slows them all alike.
    """
    solvers = {tool: tool.solver(x["rtol"], **x["settings"])[1] for tool, x in tuned.items()}
    times: dict[Tool, list[tuple[float, float]]] = {tool: [] for tool in tuned}
    for _, (tool, solve) in itertools.product(range(rounds), solvers.items()):
        call = functools.partial(solve, tool.workload.rows(tuned[tool]["runs"]))
        with on_cores(1):
            alone = timed(call)[0]
        with on_cores(cores):
            parallel = in_processes(call, cores) / cores if tool.serial else timed(call)[0]
        times[tool].append((alone, parallel))
    for tool, best in tuned.items():
        alone, parallel = 1e6 * np.median(times[tool], axis=0) / best["runs"]
        best |= {"microseconds": alone, "microseconds_parallel": parallel}
        best["curve"].append({"error": best["error"], "microseconds": alone})


def in_processes(call: Callable[[], object], count: int) -> float:
    """The time for `count` processes to make the call, all at once."""
    context = multiprocessing.get_context("fork")
    barrier, times = context.Barrier(count, timeout=60), context.Array("d", count)

    def work(i: int) -> None:
        call()  # A new process first has to copy the pages that it writes.
        barrier.wait()
        times[i] = timed(call)[0]

    processes = [context.Process(target=work, args=(i,)) for i in range(count)]
    with warnings.catch_warnings():
        # The children never touch JAX, whose threads these warnings are about.
        warnings.simplefilter("ignore")
        for process in processes:
            process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise RuntimeError("A peer failed in its own process.")
    return max(times)
