"""100 starts of a fit beside SciPy and COPASI, and how often the intervals cover the truth."""

import contextlib
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.integrate import odeint

import sweep
from benchmarks import records

EXPERIMENTS = Path(__file__).resolve().parent.parent / "experiments"
MODEL = sweep.load(EXPERIMENTS / "models" / "school.toml")
IN_BED = pd.read_csv(EXPERIMENTS / "tables" / "school.csv", comment="#")["in_bed"].to_numpy(float)
DAYS, SIZE = np.arange(15.0), 763.0
FREE = {
    "beta": {"from": 0.1, "to": 10, "scale": "log"},
    "gamma": {"from": 0.01, "to": 5, "scale": "log"},
}
LOW, HIGH = (np.array([spec[end] for spec in FREE.values()]) for end in ("from", "to"))

# From the starts to beta and gamma at the best end, and how many starts reached it.
Fitter = Callable[[np.ndarray], tuple[np.ndarray, int]]


def ours(starts: np.ndarray) -> tuple[np.ndarray, int]:
    result = sweep.fit(
        MODEL,
        {"day": DAYS[1:], "in_bed": IN_BED},
        free=FREE,
        observe={"in_bed": {"mean": "I", "distribution": "poisson"}},
        starts=len(starts),
        intervals=False,
        progress=False,
    )
    return result.estimate.values, int(result.starts_agreeing)


def sir(y: np.ndarray, t: float, beta: float, gamma: float, size: float) -> tuple[float, float]:
    s, i = y.tolist()
    infection = beta * s * i / size
    return -infection, infection - gamma * i


def scipy_script(starts: np.ndarray) -> tuple[np.ndarray, int]:
    """Deviance residuals in the logarithms, on two states, with loose tolerances."""
    constant = special.xlogy(IN_BED, IN_BED) - IN_BED

    def residuals(x: np.ndarray) -> np.ndarray:
        rates = (*np.exp(x).tolist(), SIZE)
        mean = np.maximum(odeint(sir, (SIZE - 1, 1), DAYS, rates, rtol=1e-6)[1:, 1], 1e-12)
        deviance = 2 * (constant + mean - IN_BED * np.log(mean))
        return np.sign(IN_BED - mean) * np.sqrt(np.maximum(deviance, 0))

    options = {"bounds": np.log([LOW, HIGH]), "ftol": 1e-6, "xtol": 1e-6}
    ends = [optimize.least_squares(residuals, x, **options) for x in np.log(starts)]
    best = min(ends, key=lambda end: end.cost)
    return np.exp(best.x), sum(end.cost < best.cost + 0.01 for end in ends)


def copasi(folder: str) -> Fitter:
    """Levenberg-Marquardt on least squares, since COPASI has no Poisson likelihood."""
    import basico

    model = basico.new_model(name="school")
    basico.add_parameter("beta", 1.0)
    basico.add_parameter("gamma", 0.3)
    for name, value in (("S", SIZE - 1), ("I", 1.0)):
        basico.add_parameter(name, value)
    infection = f"Values[beta]*Values[S]*Values[I]/{SIZE}"
    basico.set_parameters("S", exact=True, type="ode", expression=f"-{infection}")
    basico.set_parameters(
        "I", exact=True, type="ode", expression=f"{infection} - Values[gamma]*Values[I]"
    )
    data = pd.DataFrame({"Time": DAYS[1:], "Values[I]": IN_BED})
    basico.add_experiment("school", data, data_dir=folder)
    names = [f"Values[{name}].InitialValue" for name in FREE]
    basico.set_fit_parameters(
        [{"name": n, "lower": a, "upper": b} for n, a, b in zip(names, LOW, HIGH, strict=True)]
    )
    basico.run_parameter_estimation(method="Levenberg - Marquardt", calculate_statistics=False)
    task = model.getTask("Parameter Estimation")
    problem = task.getProblem()

    def fit(starts: np.ndarray) -> tuple[np.ndarray, int]:
        ends = []
        for start in starts.tolist():
            for i, value in enumerate(start):
                problem.getOptItem(i).setStartValue(value)
            task.process(True)
            solution = problem.getSolutionVariables()
            ends.append([problem.getSolutionValue(), solution.get(0), solution.get(1)])
        best = min(ends)
        return np.array(best[1:]), sum(end[0] < 1.001 * best[0] for end in ends)

    return fit


def measured(fitter: Fitter, starts: np.ndarray, repeats: int) -> dict[str, Any]:
    """The least processor time of several calls, after one that compiles."""
    fitter(starts[:2])
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        best, agreeing = fitter(starts)
        seconds.append(time.process_time() - began)
    return {"seconds": min(seconds), "agreeing": agreeing, "beta": best[0], "gamma": best[1]}


def coverage(sets: int) -> dict[str, int]:
    """Of so many data sets from SciPy's solution, how many have the truth in each 95% interval."""
    size, weeks, seen = 20_000.0, 7.0 * np.arange(13), 9
    truth = {"beta": 0.45, "I(0)": 10.0, "rho": 0.3, "R0": 1.8}
    states = odeint(sir, (size - 10, 10), weeks, (0.45, 0.25, size), rtol=1e-11, atol=1e-11)
    means = -truth["rho"] * np.diff(states[:, 0])
    data = {
        "day": np.tile(weeks[1 : 1 + seen], sets),
        "set": np.repeat(np.arange(sets), seen),
        "cases": np.random.default_rng(0).poisson(means[:seen], (sets, seen)).ravel(),
    }
    result = sweep.fit(
        MODEL.with_values({"N": size, "gamma": 0.25}),
        data,
        free={
            "beta": FREE["beta"],
            "I(0)": {"from": 0.1, "to": 1000, "scale": "log"},
            "rho": {"from": 0.01, "to": 1},
        },
        observe={"cases": {"mean": "rho*per_interval(beta*S*I/N)", "distribution": "poisson"}},
        outputs={"R0": "R0"},
        group="set",
        until=weeks[-1],
        starts=10,
        progress=False,
    )
    values = np.array(list(truth.values()))
    inside = (result.lower.values <= values) & (values <= result.upper.values)
    lower, upper = (result[f"fitted_cases_{end}"].values[:, -1] for end in ("lower", "upper"))
    return dict(zip(truth, inside.sum(0).tolist(), strict=True)) | {
        "forecast, 3 weeks on": int(((lower <= means[-1]) & (means[-1] <= upper)).sum()),
        "converged": int(result.converged.sum()),
    }


def main() -> None:
    quick = records.options(__doc__).parse_args().quick
    warnings.simplefilter("ignore", sweep.SweepWarning)
    count, sets = (10, 4) if quick else (100, 100)
    starts = sweep.sample(FREE, count).rows(0, count)
    timings = {"sweep": measured(ours, starts, 5), "SciPy": measured(scipy_script, starts, 2)}
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ImportError):
        timings["COPASI, least squares"] = measured(copasi(folder), starts, 2)
    if len(timings) < 3:
        print("To time COPASI too, install copasi-basico.\n")
    records.print_table(
        [f"{count} starts on the school data", "processor seconds", "agreeing", "beta", "gamma"],
        ([name, *found.values()] for name, found in timings.items()),
    )
    covered = coverage(sets)
    records.print_table(["95% interval of", f"of {sets} data sets"], covered.items())
    ratio = timings["SciPy"]["seconds"] / timings["sweep"]["seconds"]
    targets = [records.target("100 starts of a Poisson fit, against SciPy", ratio, 15, 100)]
    records.print_targets(targets)
    records.save(
        "fitting", {"timings": timings, "sets": sets, "covered": covered, "targets": targets}
    )


if __name__ == "__main__":
    main()
