"""Each tool behind one interface."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import heyoka
import libsbml
import numpy as np
import roadrunner
from scipy.integrate import odeint, solve_ivp

import sweep
from benchmarks.peers.equations import Equations, translate
from benchmarks.peers.vmap import vmapped
from sweep.bench.timing import timed
from sweep.bench.trials import apart
from sweep.bench.workloads import CHECKED_RUNS, FLOOR, WORKLOADS, BenchmarkProblem

# From rows to final states, or to a result that holds them.
Solve = Callable[[np.ndarray], Any]

PROBLEMS = WORKLOADS | {
    "precise": dataclasses.replace(WORKLOADS["small"], name="precise", target=1e-8)
}
# From this many states on, a model is beyond the tools that need a line of code for each term.
LARGE = 1000

# A peer's compile time must not depend on what an earlier run left on the disk.
heyoka.llvm_state.set_diskcache_enabled(False)
# A setting that fails is simply not chosen.
roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


class Tool:
    name: str
    # The values to try for each setting, in order, until one is clearly slower than the best.
    choices: Mapping[str, Sequence[Any]] = {}
    # Whether each setting needs a tolerance of its own.
    settings_change_error = False
    # A tool that uses one core gets a process on each.
    serial = True
    # How long a timed call should last, and the fewest runs that make up for the cost of a call.
    seconds, fewest = 0.2, 32

    def __init__(self, workload: BenchmarkProblem, equations: Equations) -> None:
        self.workload, self.equations = workload, equations

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        """The seconds that compiling took, and the solver."""
        raise NotImplementedError

    def trial(self, rtol: float) -> Solve:
        """A solver with the same error as any other at `rtol`, and quick to make."""
        return self.solver(rtol, **{key: values[0] for key, values in self.choices.items()})[1]


class Simd(Tool):
    name = "sweep, simd"
    engine = "simd"
    serial = False
    seconds, fewest = 1.0, 256

    def run(self, rows: np.ndarray, rtol: float, **options: Any) -> Any:
        work = self.workload
        return sweep.run(
            work.model,
            sweep.table(dict(zip(work.ranges, rows.T, strict=True))),
            **{"outputs": work.outputs, "time": work.time, "engine": self.engine} | options,
            rtol=rtol,
            atol=rtol * FLOOR,
            device="cpu",
            progress=False,
        )

    @functools.cached_property
    def compiling(self) -> float:
        """The best of three new processes, since two workloads share a model."""
        options = {"engine": self.engine, "device": "cpu"}
        trials = (apart(self.workload, options, CHECKED_RUNS, 0)[0] for _ in range(3))
        return min(trial.compile_seconds for trial in trials)

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        return self.compiling, functools.partial(self.run, rtol=rtol, **settings)


class Diffrax(Simd):
    name = "sweep, diffrax"
    engine = "diffrax"
    fewest = 512

    @functools.cached_property
    def compiling(self) -> float:
        """In this process, to spare compiling twice."""
        call = functools.partial(self.run, self.workload.rows(CHECKED_RUNS), 1e-6)
        return timed(call)[0] - timed(call)[0]


class Vmap(Tool):
    """All the rows in one batch."""

    name = "plain vmap"
    serial = False
    seconds = 0.4

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        def solve(rows: np.ndarray) -> np.ndarray:
            batch = settings.get("batch", len(rows))
            compiled = _compiled(self.workload.name, batch)[1]
            parts = [np.asarray(compiled(part, rtol)) for part in _batches(rows, batch)]
            return np.concatenate(parts)[: len(rows)]

        return _compiled(self.workload.name, settings.get("batch", CHECKED_RUNS))[0], solve


class Batches(Vmap):
    """A loop over small batches, which stay in the cache and wait less for their slowest run."""

    name = "vmap in batches"
    choices = {"batch": (CHECKED_RUNS, 32, 512)}
    seconds = 0.2


class Heyoka(Tool):
    name = "heyoka"
    # A Taylor method can be faster at a higher order than the error asks for.
    choices = {
        "batch": tuple(heyoka.recommended_simd_size() * n for n in (1, 2, 4, 8)),
        "extra_order": (0, 1, 2, 3),
    }

    def __init__(self, workload: BenchmarkProblem, equations: Equations) -> None:
        super().__init__(workload, equations)
        self.integrator = functools.cache(lambda *key: timed(lambda: self._integrator(*key)))

    def trial(self, rtol: float) -> Solve:
        return self.solver(rtol, batch=self.choices["batch"][0], extra_order=0, compact=True)[1]

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        # The tolerance reaches heyoka's steps only through the order that it implies.
        order = math.ceil(1 - math.log(rtol) / 2) + settings["extra_order"]
        batch, equations = settings["batch"], self.equations
        compact = settings.get("compact", len(equations.y) >= LARGE)
        seconds, taylor = self.integrator(order, batch, compact)
        state, pars, y0 = taylor.state, taylor.pars, np.tile(equations.y0[:, None], batch)

        def solve(rows: np.ndarray) -> np.ndarray:
            constants = _batches(equations.constants_of(rows).T, batch).transpose(0, 2, 1).copy()
            finals = np.empty((len(constants), *y0.shape))
            for i, values in enumerate(constants):
                state[:], pars[:] = y0, values
                taylor.set_time(0.0)
                taylor.propagate_until(equations.end)
                finals[i] = state
            return finals.transpose(0, 2, 1).reshape(-1, len(y0))[: len(rows)]

        return seconds, solve

    def _integrator(self, order: int, batch: int, compact: bool) -> Any:
        states, constants = self.equations.names()
        y = [heyoka.expression(name) for name in states]
        pars = [heyoka.par[i] for i in range(len(constants))]
        leaves = self.equations.leaves(heyoka.time, y, pars)
        taylor = heyoka.taylor_adaptive_batch(
            list(zip(y, translate(self.equations.rates, leaves, heyoka), strict=True)),
            np.zeros((len(y), batch)),
            tol=math.exp(3 - 2 * order),
            compact_mode=compact,
            fast_math=True,
            force_avx512=True,
        )
        assert taylor.order == order
        return taylor


class Lsoda(Tool):
    name = "SciPy LSODA"

    @functools.cached_property
    def functions(self) -> tuple[float, Any]:
        return timed(lambda: (self.equations.python(), self.equations.python(derivative=True)))

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        seconds, (rates, jacobian) = self.functions
        y0, times = self.equations.y0, [0, self.equations.end]
        options = {"Dfun": jacobian, "rtol": rtol, "atol": rtol * FLOOR, "mxstep": 10**6}

        def solve(rows: np.ndarray) -> np.ndarray:
            runs = self.equations.constants_of(rows).T.tolist()
            # `odeint` keeps its loop in compiled code; `solve_ivp` returns to Python at each step.
            return np.array([odeint(rates, y0, times, tuple(k), **options)[-1] for k in runs])

        return seconds, solve


class Dop853(Tool):
    """For `places` alone, whose rates are written out on NumPy arrays."""

    name = "SciPy DOP853"
    fewest = 16

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        p, y0, end = self.workload.model.parameters, self.equations.y0, self.equations.end
        N, W, C, sigma, gamma, mu = (p[name] for name in ("N", "W", "C", "sigma", "gamma", "mu"))

        def rates(t: float, y: np.ndarray, beta: float, amplitude: float) -> np.ndarray:
            S, E, I, R = y.reshape(4, *N.shape)
            season = 1 + amplitude * math.cos(2 * math.pi * t / 365)
            infection = beta * season * S * (W @ (I / N) @ C.T)
            changes = mu * (N - S) - infection, infection - (sigma + mu) * E
            return np.ravel([*changes, sigma * E - (gamma + mu) * I, gamma * I - mu * R])

        def solve(rows: np.ndarray) -> np.ndarray:
            options = {"method": "DOP853", "rtol": rtol, "atol": rtol * FLOOR}
            runs = (solve_ivp(rates, (0, end), y0, args=tuple(row), **options) for row in rows)
            return np.array([run.y[:, -1] for run in runs])

        return 0.0, solve


class RoadRunner(Tool):
    name = "libRoadRunner"
    choices = {"stiff": (True, False), "sparse": (False, True)}
    settings_change_error = True

    @functools.cached_property
    def loaded(self) -> tuple[float, Any]:
        return timed(functools.partial(roadrunner.RoadRunner, _sbml(self.equations)))

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        seconds, runner = self.loaded
        integrator, model, equations = runner.integrator, runner.model, self.equations
        states, constants = equations.names()
        ids = list(model.getGlobalParameterIds())
        places = np.array([ids.index(name) for name in states + constants], dtype=np.int32)

        def solve(rows: np.ndarray) -> np.ndarray:
            integrator.stiff, integrator.maximum_num_steps = settings["stiff"], 10**6
            integrator.linear_solver = "klu" if settings["sparse"] else "dense"
            integrator.jacobian = "sparse_" * settings["sparse"] + "difference_quotient"
            integrator.relative_tolerance, integrator.absolute_tolerance = rtol, rtol * FLOOR
            y0 = np.tile(equations.y0, (len(rows), 1))
            finals = np.empty_like(y0)
            for i, values in enumerate(np.hstack([y0, equations.constants_of(rows).T])):
                model.setGlobalParameterValues(places, values)
                runner.oneStep(0.0, equations.end, True)
                finals[i] = model.getGlobalParameterValues(places[: len(states)])
            return finals

        return seconds, solve


TOOLS = (Simd, Diffrax, Vmap, Batches, Heyoka, Lsoda, RoadRunner, Dop853)


def tools_for(workload: str, slow: bool) -> list[type[Tool]]:
    """Those that are timed. With `slow`, also the ones that take minutes on `stiff`."""
    if workload == "places":
        return [Simd, Heyoka, Dop853]
    if workload == "precise":
        return [Simd, Heyoka]
    left_out = (Diffrax, Vmap, Batches) if workload == "stiff" and not slow else ()
    return [kind for kind in TOOLS if kind not in (*left_out, Dop853)]


def reference(workload: BenchmarkProblem, equations: Equations) -> np.ndarray:
    """The final states that errors are measured from, by SciPy."""
    if len(equations.y) >= LARGE:
        return Dop853(workload, equations).trial(1e-11)(workload.rows(CHECKED_RUNS // 4))
    rtol = 1e-13 if workload.target < 1e-6 else 1e-12
    return Lsoda(workload, equations).trial(rtol)(workload.rows(CHECKED_RUNS))


@functools.cache
def _compiled(name: str, batch: int) -> tuple[float, Any]:
    workload = WORKLOADS[name]
    return timed(lambda: vmapped(workload).lower(workload.rows(batch), 1.0).compile())


def _batches(rows: np.ndarray, batch: int) -> np.ndarray:
    """`rows` as `(batches, batch, columns)`, with the first ones again to fill the last batch."""
    return np.resize(rows, (-(-len(rows) // batch), batch, rows.shape[1]))


def _sbml(equations: Equations) -> str:
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    states, constants = equations.names()
    definitions, rates = equations.text(equations.rates)
    for name in [*states, *constants, *definitions]:
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(1.0)
        parameter.setConstant(name in constants)
    for create, formulas in (
        (model.createAssignmentRule, definitions),
        (model.createRateRule, dict(zip(states, rates, strict=True))),
    ):
        for name, formula in formulas.items():
            rule = create()
            rule.setVariable(name)
            rule.setMath(libsbml.parseL3Formula(formula))
    return libsbml.writeSBMLToString(document)
