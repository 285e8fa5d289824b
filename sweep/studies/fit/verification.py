"""Computing a fit's likelihood, curves and outputs again, on the other engine."""

import json
from collections.abc import Iterator, Mapping

import numpy as np

from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.numerics.trust_region import minimise
from sweep.store import Result
from sweep.studies.findings import Scrutiny, Verification, counted, gaps_between, worst_of
from sweep.studies.fit.curves import Curves, Evaluators
from sweep.studies.fit.data import GroupData
from sweep.studies.fit.free import FreeValues
from sweep.studies.fit.likelihood import Likelihood
from sweep.studies.fit.observations import read_observations
from sweep.studies.fit.problem import FitProblem
from sweep.studies.record import ModelSource, Record, reading, sampled, tightened, values_at
from sweep.task import Stop

_RECORDS = ("model", "fixed", "outputs", "time", "solver", "fit")


def verify(result: Result, source: ModelSource, scrutiny: Scrutiny) -> Verification:
    """Compare a sample of the fits with runs at their best values, and search on from there."""
    with reading(result):
        record = {key: json.loads(result.attrs[key]) for key in _RECORDS}
        record["model_hash"], settings = str(result.attrs["model_hash"]), record["fit"]
        free, observations = FreeValues(settings["free"]), read_observations(settings["observe"])
        places, times = (
            sampled(result, scrutiny.runs, scrutiny.seed),
            result.variables["time"].data[()],
        )
        stored = {
            name: values_at(result, name, places)
            for name, variable in result.variables.items()
            if not variable.is_coord and name != "draws"
        }
    model = source.model(record, lambda model: iter([model.with_values(record["fixed"])]))
    columns = [name.removeprefix("column_") for name in stored if name.startswith("column_")]
    problem = FitProblem(model, free, observations, record["outputs"], columns, settings["set"])
    fits = [{name: values[i] for name, values in stored.items()} for i in range(len(places))]
    if not (fits := [fit for fit in fits if np.isfinite(fit["log_likelihood"])]):
        raise SweepError("no fit in the sample has an estimate. See why with sweep show.")
    tighter = tightened(record["solver"] | {"rtol": min(fit["rtol"] for fit in fits)})
    tighter["engine"] = "diffrax" if result.attrs["engine"] == "simd" else "simd"
    evaluators = Evaluators(problem, record["time"][0], Solver.of(tighter))
    engine = evaluators.first(times).choice.engine
    pairs: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    with np.errstate(all="ignore"):
        for fit in fits:
            for name, first, again in _again(evaluators, fit, times, columns, settings):
                pairs.setdefault(name, []).append((np.ravel(first), np.ravel(again)))
    comparisons = []
    for name, found in pairs.items():
        first, again = np.array(found).swapaxes(0, 1)
        # A log-likelihood has no natural size: a change of 0.01 in it matters as little as 1e-4.
        gaps = gaps_between(first, again, 100.0 * (name in ("log_likelihood", "maximum")))
        gaps = np.where(np.isnan(first) & np.isnan(again), -1, gaps)
        comparisons.append(worst_of(name, record["outputs"].get(name, ""), gaps, first, again, {}))
    notes = [
        '"maximum" is the log-likelihood after searching on. Intervals and draws are not checked.'
    ]
    if failed := int(np.count_nonzero(stored["status"])):
        notes.append(f"The result marks {counted(failed, 'fit')} of the sample as not converged.")
    return Verification(
        how=f"again on {engine} at rtol {tighter['rtol']:g}",
        cure="Fit again with a smaller rtol and atol, or with more starts.",
        notes=notes,
        runs=len(places),
        unit="fit",
        engine=engine,
        stored_engine=str(result.attrs["engine"]),
        rtol=tighter["rtol"],
        tolerance=scrutiny.limit(max(record["solver"]["rtol"], 1e-7)),
        outputs=comparisons,
        failed=failed,
    )


def _again(
    evaluators: Evaluators,
    fit: Mapping[str, np.ndarray],
    times: np.ndarray,
    columns: list[str],
    settings: Record,
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name of each thing that is checked of one fit, its stored value, and its new one."""
    problem, reported = evaluators.problem, fit["reported"]
    free, names = problem.free, [each.name for each in problem.observations]
    data = GroupData(
        times[reported],
        {name: fit[f"observed_{name}"][reported] for name in names},
        {name: fit[f"column_{name}"][reported] for name in columns},
        {name: float(fit[f"set_{name}"]) for name in problem.given},
    )
    curves, count = Curves(evaluators, data, Stop()), len(free.names)
    likelihood, x = Likelihood(problem, curves, data), free.coordinates(fit["best"][None, :count])
    yield "log_likelihood", fit["log_likelihood"], likelihood(x, derived=True)
    further = minimise(likelihood.objective, x, free.lower, free.upper, iterations=20)
    yield "maximum", fit["log_likelihood"], -further.at.value
    own = reported | np.isfinite([fit[f"fitted_{name}"] for name in names]).any(0)
    if settings["method"] == "likelihood":
        for name, formulas in zip(names, curves.formulas(x, times[own], True), strict=True):
            again = np.full(len(times), np.nan)
            again[own] = formulas["mean"][0, 0]
            yield f"fitted_{name}", fit[f"fitted_{name}"], again
    outputs = curves.outputs(x, max(times[reported][-1], settings["until"] or -np.inf))[0]
    yield from zip(problem.labels[count:], fit["best"][count:], outputs, strict=True)
