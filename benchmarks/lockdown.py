"""A lockdown between two thresholds, through `sweep.run` and through other tools, at equal error.

It is an SIRS epidemic over a year. Contact falls each time that I rises above `high`, and returns
when I falls below a lower level, some six times a run. SciPy and heyoka watch only the threshold
that comes next.
"""

import functools
import math
from typing import Any

import heyoka
import libsbml
import numpy as np
import roadrunner
from scipy.integrate import solve_ivp

import sweep
from benchmarks import records
from benchmarks.peers.equations import Equations
from benchmarks.peers.measure import race, tune
from benchmarks.peers.tools import Simd, Solve, Tool
from sweep.bench.timing import timed
from sweep.bench.workloads import CHECKED_RUNS, FLOOR, BenchmarkProblem, SampledRange
from sweep.engines.options import Solver

GAMMA, WANING, REDUCED, LOW, END = 0.25, 1 / 180, 0.3, 0.002, 365.0
START = (0.999, 0.001, 0.0)


def rates(S: Any, I: Any, R: Any, transmission: Any) -> list[Any]:
    infection, recovery, loss = transmission * S * I, GAMMA * I, WANING * R
    return [loss - infection, infection - recovery, recovery - loss]


def lockdown() -> sweep.Model:
    return sweep.Model(
        lambda t, y, p: dict(zip("SIR", rates(y.S, y.I, y.R, p.contact * p.beta), strict=True)),
        initial=dict(zip("SIR", START, strict=True)),
        parameters={"beta": 0.5, "high": 0.02, "contact": 1},
        infected=["I"],
        events=[
            {"when": "I > high", "set": {"contact": REDUCED}},
            {"when": f"I < {LOW}", "set": {"contact": 1}},
        ],
    )


RANGES = {"beta": SampledRange(0.4, 0.6), "high": SampledRange(0.01, 0.04)}
WORKLOAD = BenchmarkProblem("lockdown", lockdown, RANGES, END)


class Ours(Simd):
    seconds = 0.5

    @functools.cached_property
    def compiling(self) -> float:
        call = functools.partial(self.run, self.workload.rows(CHECKED_RUNS), 1e-6)
        return timed(call)[0] - timed(call)[0]


class SciPy(Tool):
    """`solve_ivp`, started again at each event. `odeint` has no events."""

    name = "SciPy DOP853"

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        def slope(t: float, y: np.ndarray, transmission: float, level: float) -> list[float]:
            return rates(*y.tolist(), transmission)

        def reached(t: float, y: np.ndarray, transmission: float, level: float) -> float:
            return y[1] - level

        reached.terminal = True
        options = {"method": "DOP853", "rtol": rtol, "atol": rtol * FLOOR, "events": reached}

        def final(beta: float, high: float) -> np.ndarray:
            t, y, now, then = 0.0, START, (beta, high), (REDUCED * beta, LOW)
            while t < END:
                part = solve_ivp(slope, (t, END), y, args=now, **options)
                if not part.success:
                    raise RuntimeError(part.message)
                t, y, now, then = part.t[-1], part.y[:, -1], then, now
            return y

        return 0.0, lambda rows: np.array([final(*row) for row in rows.tolist()])


class Heyoka(Tool):
    """In batches, with a callback that swaps a run's rate and level for the other pair."""

    name = "heyoka"
    choices = {
        "batch": tuple(heyoka.recommended_simd_size() * n for n in (1, 2, 4)),
        "extra_order": (0, 1, 2, 3),
    }

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        order = math.ceil(1 - math.log(rtol) / 2) + settings["extra_order"]
        batch = settings["batch"]
        seconds, (taylor, pairs) = _integrator(order, batch)
        state, pars, y0 = taylor.state, taylor.pars, np.array(START)[:, None]

        def solve(rows: np.ndarray) -> np.ndarray:
            finals = []
            for part in rows.reshape(-1, batch, 2):
                state[:], pars[:] = y0, part.T
                pairs[:] = [[REDUCED * beta, LOW, beta, high] for beta, high in part.tolist()]
                taylor.set_time(0.0)
                taylor.reset_cooldowns()
                taylor.propagate_until(END)
                finals.append(state.T.copy())
            return np.concatenate(finals)

        return seconds, solve


@functools.cache
def _integrator(order: int, batch: int) -> tuple[float, tuple[Any, list[list[float]]]]:
    """The seconds to compile; the integrator, and each run's next pair and the one after that."""
    pairs: list[list[float]] = []

    def swap(taylor: Any, direction: int, i: int) -> bool:
        pars[0, i], pars[1, i], *others = four = pairs[i]
        pairs[i] = others + four[:2]
        return True

    y = heyoka.make_vars("S", "I", "R")
    seconds, taylor = timed(
        lambda: heyoka.taylor_adaptive_batch(
            list(zip(y, rates(*y, heyoka.par[0]), strict=True)),
            np.zeros((3, batch)),
            tol=math.exp(3 - 2 * order),
            t_events=[heyoka.t_event_batch(y[1] - heyoka.par[1], callback=swap, cooldown=1e-6)],
            fast_math=True,
            force_avx512=True,
        )
    )
    pars = taylor.pars
    return seconds, (taylor, pairs)


class RoadRunner(Tool):
    name = "libRoadRunner"
    choices = {"stiff": (False, True)}
    settings_change_error = True

    @functools.cached_property
    def loaded(self) -> tuple[float, Any]:
        return timed(functools.partial(roadrunner.RoadRunner, _sbml()))

    def solver(self, rtol: float, **settings: Any) -> tuple[float, Solve]:
        seconds, runner = self.loaded
        integrator, model, places = runner.integrator, runner.model, np.arange(6, dtype=np.int32)
        ids = list(model.getGlobalParameterIds())
        places[:] = [ids.index(name) for name in ("S", "I", "R", "beta", "high", "contact")]

        def solve(rows: np.ndarray) -> np.ndarray:
            integrator.stiff, integrator.maximum_num_steps = settings["stiff"], 10**6
            integrator.relative_tolerance, integrator.absolute_tolerance = rtol, rtol * FLOOR
            finals = np.empty((len(rows), 3))
            for i, row in enumerate(rows.tolist()):
                model.setGlobalParameterValues(places, np.array([*START, *row, 1.0]))
                runner.oneStep(0.0, END, True)
                finals[i] = model.getGlobalParameterValues(places[:3])
            return finals

        return seconds, solve


def _sbml() -> str:
    document = libsbml.SBMLDocument(3, 2)
    model, formula = document.createModel(), libsbml.parseL3Formula
    for name in ("S", "I", "R", "beta", "high", "contact"):
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(1.0)
        parameter.setConstant(False)
    infection, recovery, loss = "contact*beta*S*I", f"{GAMMA}*I", f"{WANING}*R"
    for name, gain, fall in (
        ("S", loss, infection),
        ("I", infection, recovery),
        ("R", recovery, loss),
    ):
        rule = model.createRateRule()
        rule.setVariable(name)
        rule.setMath(formula(f"{gain} - {fall}"))
    for condition, contact in ("I > high", REDUCED), (f"I < {LOW}", 1):
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        trigger, assignment = event.createTrigger(), event.createEventAssignment()
        trigger.setMath(formula(condition))
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        assignment.setVariable("contact")
        assignment.setMath(formula(str(contact)))
    return libsbml.writeSBMLToString(document)


def main() -> None:
    quick, equations = records.options(__doc__).parse_args().quick, Equations(WORKLOAD)
    ours, *peers = tools = [kind(WORKLOAD, equations) for kind in (Ours, Heyoka, RoadRunner, SciPy)]
    reference = peers[-1].trial(1e-12)(WORKLOAD.rows(32 if quick else CHECKED_RUNS // 2))
    tuned = {tool: found for tool in tools if (found := tune(tool, reference, quick))}
    # SciPy is hundreds of times as slow as heyoka, so its first timing will do.
    race({x: tuned[x] for x in tuned if x is not peers[-1]}, Solver().cores, 1 if quick else 3)
    keys = ("microseconds", "microseconds_parallel", "error", "rtol", "compile_seconds")
    records.print_table(
        ["tool", "µs a run, one core", "on all cores", "error", "rtol", "compile, s"],
        ([tool.name, *(found.get(key) for key in keys)] for tool, found in tuned.items()),
    )
    best = min(tuned.keys() & peers, key=lambda tool: tuned[tool]["microseconds"])
    ratio = tuned[best]["microseconds"] / tuned[ours]["microseconds"]
    targets = [records.target(f"a lockdown between two thresholds, against {best.name}", ratio, 3)]
    records.print_targets(targets)
    tools_found = {tool.name: found for tool, found in tuned.items()}
    records.save("lockdown", {"tools": tools_found, "targets": targets})


if __name__ == "__main__":
    main()
