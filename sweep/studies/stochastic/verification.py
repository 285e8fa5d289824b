"""Drawing a sample of a stochastic sweep's replicates again, from their seed."""

import numpy as np

from sweep.engines.options import Solver
from sweep.outputs.stochastic import Stochastic, StochasticPlan
from sweep.store import Result
from sweep.studies.findings import Scrutiny, Verification, gaps_between, worst_of
from sweep.studies.record import ModelSource, reached, reading, record_of, sampled, values_at

_CURE = "Run it again with --force. If this version gives the same again, the old file was wrong."
_NOTE = "The same seed was used, so this checks the file, and not the method."


def verify(result: Result, source: ModelSource, scrutiny: Scrutiny) -> Verification:
    """Compare a sample of the stored replicates with the same ones, drawn alone."""
    record = record_of(result, ["stochastic"])
    model = source.model(record, lambda model: iter([model.with_values(record["fixed"])]))
    with reading(result):
        stochastic = Stochastic.of({k: v for k, v in record["stochastic"].items() if k != "hash"})
    varied, outputs, solver = record["varied"], record["outputs"], Solver.of(record["solver"])
    places = sampled(result, scrutiny.runs, scrutiny.seed)
    stored = {name: values_at(result, name, places) for name in [*varied, *outputs, "status"]}
    known, shape = reached(stored, varied), result.variables["status"].data.shape
    runs = np.array([np.ravel_multi_index(place, shape) for place in places])[known]
    row, replicate = np.divmod(runs, stochastic.replicates)
    where = {name: stored[name][known] for name in varied}
    timing = {"time": record["time"], "times": record["times"]}
    plan = StochasticPlan(model, varied, outputs, stochastic, solver=solver, **timing)
    again, status = plan.start(len(runs))(np.column_stack([*where.values(), row, replicate]))

    comparisons, where = [], where | {"replicate": replicate}
    for name, formula in outputs.items():
        first, second = (x.reshape(len(runs), -1) for x in (stored[name][known], again[name]))
        gaps = gaps_between(first, second, 0.0)
        comparisons.append(worst_of(name, formula, gaps, first, second, where))
    return Verification(
        runs=len(places),
        tolerance=scrutiny.limit(solver.rtol),
        outputs=comparisons,
        how="again from their seed",
        cure=_CURE,
        unit="replicate",
        engine="simd",
        stored_engine=record["engine"],
        rtol=solver.rtol,
        failed=int(np.count_nonzero(stored["status"])),
        recovered=int(((stored["status"][known] != 0) & (status == 0)).sum()),
        notes=[_NOTE],
    )
