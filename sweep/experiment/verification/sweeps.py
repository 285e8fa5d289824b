"""Solving a sample of a sweep's runs again, on the other engine."""

import numpy as np

from sweep.api.global_sensitivity import is_integrated
from sweep.api.sweeps import compute
from sweep.design import table
from sweep.experiment.verification.findings import (
    LEAST_ATOL,
    Request,
    Verification,
    gaps_between,
    worst_of,
)
from sweep.experiment.verification.record import (
    Source,
    reached,
    record_of,
    sampled,
    tightened,
    values_at,
)
from sweep.status import Status
from sweep.store import Result


def verify(result: Result, source: Source, request: Request) -> Verification:
    record = record_of(result)
    model = source.model(record, lambda model: iter([model.with_values(record["fixed"])]))
    places = sampled(result, request.runs, request.seed)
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
    tolerance = request.limit(solver["rtol"])
    options = {"time": record["time"], "times": record["times"], **tighter}
    # A grid's output may have a name that a table of runs keeps for itself.
    numbered = {f"output {i}": formula for i, formula in enumerate(outputs.values())}
    design = table(rows) if rows else None
    second = third = compute(model, design, numbered, **options)
    if any(map(is_integrated, outputs.values())):
        third = compute(model, design, numbered, **options | deeper)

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
    return Verification(
        runs=len(places),
        engine=str(second.attrs["engine"]),
        stored_engine=record["engine"],
        rtol=tighter["rtol"],
        tolerance=tolerance,
        outputs=comparisons,
        failed=int(np.count_nonzero(stored["status"])),
        recovered=int((~good & (status == 0)).sum()),
        unchecked=int((good & stopped).sum()),
    )
