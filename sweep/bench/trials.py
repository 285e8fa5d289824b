"""Speed, error and memory of a workload on each device, engine and precision present."""

import itertools
import multiprocessing
import os
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import xarray as xr  # loaded now, so that it does not count as compile time

from sweep.api.sweeps import run
from sweep.bench import machine
from sweep.bench.timing import fastest, timed
from sweep.bench.workloads import CHECKED_RUNS, FLOOR, BenchmarkProblem, error
from sweep.design import table
from sweep.engines.options import Solver
from sweep.errors import SweepError, SweepWarning

GROWTH = 8
DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-4}


@dataclass
class Trial:
    """What was measured with one set of solver options."""

    workload: str
    solver: dict[str, Any]
    hardware: str = ""
    runs_per_second: dict[int, float] = field(default_factory=dict)
    compile_seconds: float | None = None
    error: float | None = None
    failed_runs: int = 0
    peak_bytes: int | None = None
    device_peak_bytes: int | None = None
    # For a GPU: how far its results lie from the CPU's, and whether that is acceptable.
    difference_from_cpu: float | None = None
    agrees_with_cpu: bool | None = None
    # Why there are no figures.
    skipped: str = ""

    @property
    def label(self) -> str:
        return ", ".join(self.solver[key] for key in ("engine", "device", "precision"))


def solvers(given: Mapping[str, Any], devices: tuple[str, ...]) -> list[dict[str, Any]]:
    """Solver options for each combination that `given` leaves open."""
    Solver.of(given)
    present = {"device": devices, "engine": ("simd", "diffrax"), "precision": tuple(DEFAULT_RTOL)}
    choices = [
        values if given.get(key, "auto") == "auto" else [given[key]]
        for key, values in present.items()
    ]
    found = []
    for values in itertools.product(*choices):
        options = {**given, **dict(zip(present, values, strict=True))}
        options.setdefault("rtol", DEFAULT_RTOL[options["precision"]])
        options.setdefault("atol", options["rtol"] * FLOOR)
        if options["engine"] != "simd" or (options["device"], values[2]) == ("cpu", "float64"):
            found.append(options)
    if not found:
        raise SweepError("The simd engine runs on the CPU in float64. Use --engine diffrax.")
    return found


def trials(
    workload: BenchmarkProblem, given: Mapping[str, Any], *, most: int, seconds: float
) -> Iterator[Trial]:
    """Batches grow to `most` runs, or until one takes longer than `seconds`."""
    # This process must leave the GPU's memory to the one that is measured.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = ("cpu", "gpu") if jax.default_backend() == "gpu" else ("cpu",)
    candidates = solvers(given, devices)
    if given.get("device") == "gpu":
        # Refused here, with the cure, where there is none.
        _solve(workload, 1, candidates[0])
    exact = {"device": "cpu", "rtol": 1e-12, "atol": 1e-12 * FLOOR, "max_steps": 10**7}
    reference = workload.states(_solve(workload, CHECKED_RUNS, exact))
    if not np.isfinite(reference).any():
        raise SweepError(f'Every run of {workload.name} fails. "sweep simulate" will show why.')
    for options in candidates:
        trial, states = apart(workload, options, most, seconds)
        if states is not None:
            trial.error = _error(states, reference)
            if options["device"] == "gpu":
                cpu = workload.states(_solve(workload, CHECKED_RUNS, options | {"device": "cpu"}))
                check_against_cpu(trial, states, cpu, reference)
        yield trial


def check_against_cpu(trial: Trial, gpu: np.ndarray, cpu: np.ndarray, exact: np.ndarray) -> None:
    """Other rounding leads to other steps, so the two may differ by as much as the CPU errs."""
    solved = np.isfinite(cpu).all(axis=1)
    trial.difference_from_cpu = _error(gpu, cpu)
    allowed = 10 * max(_error(cpu[solved], exact[solved]), trial.solver["rtol"])
    trial.agrees_with_cpu = trial.difference_from_cpu <= allowed < np.inf


def _error(states: np.ndarray, reference: np.ndarray) -> float:
    known = np.isfinite(reference).all(axis=1)
    return error(states[known], reference[known]) if known.any() else np.inf


def _solve(workload: BenchmarkProblem, runs: int, options: Mapping[str, Any]) -> xr.Dataset:
    return _call(workload, runs, options)()


def _call(
    workload: BenchmarkProblem, runs: int, options: Mapping[str, Any]
) -> Callable[[], xr.Dataset]:
    model, design = workload.model, table(workload.columns(runs))

    def call() -> xr.Dataset:
        with warnings.catch_warnings():
            # Failed runs and the engine that was used are read from the result.
            warnings.simplefilter("ignore", SweepWarning)
            return run(
                model, design, workload.outputs, time=workload.time, progress=False, **options
            )

    return call


def apart(
    workload: BenchmarkProblem, options: dict[str, Any], most: int, seconds: float
) -> tuple[Trial, np.ndarray | None]:
    """Measure in a new process, so that nothing is compiled yet and the memory is its own."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache,
        # On Windows a child does not inherit that Ctrl-C is ignored.
        ProcessPoolExecutor(1, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool,
    ):
        others = set(multiprocessing.active_children())
        try:
            with _deaf_to_ctrl_c():
                # A copy leaves behind the built model, whose functions cannot be pickled.
                future = pool.submit(_measure, cache, replace(workload), options, most, seconds)
            while True:  # on Windows, Ctrl-C cannot break a wait that has no end
                with suppress(TimeoutError):
                    return future.result(0.2)
                if future.done():
                    return future.result()
        except KeyboardInterrupt:
            # The pool would wait for the measurement to finish.
            for child in set(multiprocessing.active_children()) - others:
                child.kill()
            raise
        except SweepError as refusal:
            reason = str(refusal)
        except (BrokenProcessPool, jax.errors.JaxRuntimeError) as failure:
            reason = f"{str(failure).partition(chr(10))[0]} If memory ran out, lower --runs."
    return Trial(workload.name, options, skipped=reason), None


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process that starts meanwhile stays deaf, and so prints no traceback of its own."""
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _measure(
    cache: str, workload: BenchmarkProblem, options: dict[str, Any], most: int, seconds: float
) -> tuple[Trial, np.ndarray | None]:
    os.environ["SWEEP_CACHE"] = cache
    device = jax.devices(options["device"])[0]
    trial, runs = Trial(workload.name, options, device.device_kind), CHECKED_RUNS
    while True:
        call = _call(workload, runs, options)
        first, result = timed(call)
        if result.attrs["engine"] != options["engine"]:
            trial.skipped = f"The {options['engine']} engine cannot run this model."
            return trial, None
        took = fastest(call, 2)
        if runs == CHECKED_RUNS:
            trial.compile_seconds, states = max(first - took, 0), workload.states(result)
        trial.runs_per_second[runs] = runs / took
        trial.failed_runs = int(np.count_nonzero(result["status"]))
        del result
        if runs >= most or took > seconds:
            break
        runs = min(runs * GROWTH, most)
    trial.peak_bytes = machine.peak_memory()
    trial.device_peak_bytes = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return trial, states
