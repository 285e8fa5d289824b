"""Solving a sample of a sweep's runs again, on the other engine."""

import numpy as np

from sweep.design import grid, table
from sweep.engines.options import Solver
from sweep.status import Status
from sweep.store import Result
from sweep.studies.findings import (
    LEAST_ATOL,
    Scrutiny,
    Verification,
    counted,
    gaps_between,
    worst_of,
)
from sweep.studies.options import RunOptions
from sweep.studies.record import (
    ModelSource,
    reached,
    record_of,
    sampled,
    tightened,
    values_at,
)
from sweep.studies.sweep.compute import is_integrated, prepare

_CURE = (
    "Run again with a smaller rtol and atol; if that does not help, look at that run with simulate."
)


def verify(result: Result, source: ModelSource, scrutiny: Scrutiny) -> Verification:
    """Compare a sample of the stored runs with a solve at a tolerance a hundred times tighter."""
    record = record_of(result)
    model = source.model(record, lambda model: iter([model.with_values(record["fixed"])]))
    places = sampled(result, scrutiny.runs, scrutiny.seed)
    varied, outputs, solver = record["varied"], record["outputs"], record["solver"]
    # The solved parameter is given, and R0 worked out from it must be the axis again.
    outputs = outputs | {"R0": "R0()"} if record["design"].get("by") else outputs
    stored = {name: values_at(result, name, places) for name in [*varied, *outputs, "status"]}
    known = reached(stored, varied)
    rows = {name: stored[name][known] for name in varied}
    tighter = tightened(solver)
    tighter["engine"] = "diffrax" if record["engine"] == "simd" else "simd"
    # A state can sink far below any usual atol, and grow again. Both engines then lose it alike,
    # and agree on a wrong answer. A third solve follows it all the way down.
    deeper = {"engine": "simd", "atol": LEAST_ATOL, "max_steps": max(solver["max_steps"], 10**5)}
    tolerance = scrutiny.limit(solver["rtol"])
    # A grid's output may have a name that a table of runs keeps for itself.
    numbered = {f"output {i}": formula for i, formula in enumerate(outputs.values())}

    def solved(keys: dict[str, object]) -> Result:
        options = RunOptions(time=record["time"], times=record["times"], solver=Solver.of(keys))
        return prepare(model, table(rows) if rows else grid({}), numbered, options)()

    second = third = solved(tighter)
    if any(map(is_integrated, outputs.values())):
        third = solved(tighter | deeper)

    good, status = stored["status"][known] == 0, second.variables["status"].data.reshape(-1)
    stopped = (status & int(Status.STEP_LIMIT)) != 0
    comparisons = []
    for key, (name, formula) in zip(numbered, outputs.items(), strict=True):
        first = stored[name][known].reshape(len(good), -1)
        again, deep = (solve.variables[key].data.reshape(first.shape) for solve in (second, third))
        floor = 0.1 * solver["atol"] / solver["rtol"] if is_integrated(formula) else 0.0
        lost = np.isfinite(deep) & (gaps_between(again, deep, floor) > tolerance)
        again = np.where(lost, deep, again)
        # A failed run claims nothing where it holds NaN.
        claimed = (np.isfinite(first) | good[:, None]) & (np.isfinite(again) | ~stopped[:, None])
        gaps = np.where(claimed, gaps_between(first, again, floor), -1)
        comparisons.append(worst_of(name, formula, gaps, first, again, rows, lost))
    engine, notes = str(second.attrs["engine"]), []
    failed, recovered = int(np.count_nonzero(stored["status"])), int((~good & (status == 0)).sum())
    if engine == record["engine"]:
        notes.append("The simd engine cannot run this model, so only the tolerance differs.")
    if failed:
        notes.append(
            f"The result marks {counted(failed)} of the sample as failed; "
            f"{recovered:,} of them succeeded this time."
        )
    return Verification(
        how=f"again on {engine} at rtol {tighter['rtol']:g}",
        cure=_CURE,
        notes=notes,
        runs=len(places),
        engine=engine,
        stored_engine=record["engine"],
        rtol=tighter["rtol"],
        tolerance=tolerance,
        outputs=comparisons,
        failed=failed,
        recovered=recovered,
        unchecked=int((good & stopped).sum()),
    )
