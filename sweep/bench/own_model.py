"""A user's model as a workload."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweep.analysis.sensitivity.ranges import around
from sweep.bench.workloads import BenchmarkProblem, SampledRange
from sweep.errors import SweepError
from sweep.formats import load
from sweep.model import Flat, Inputs
from sweep.outputs.plan import Times

SPREAD = 0.1


def workload(
    name: str, changes: Mapping[str, Any], vary: Mapping[str, Any], time: Times | None
) -> BenchmarkProblem:
    """Without `vary`, every parameter is drawn from within `SPREAD` of its value."""
    build = functools.partial(load, name, **changes)
    flat = Flat(build())
    Inputs(flat, list(vary))
    vary = vary or around(flat, SPREAD)[0] or around(flat, SPREAD, initial=True)[0]
    if not (vary and flat.states.size):
        raise SweepError(f"{name} has no states, or no values to vary, so it cannot be timed.")
    ranges = {key: _range(key, axis) for key, axis in vary.items()}
    return BenchmarkProblem(Path(name).stem, build, ranges, flat.span(time))


def _range(name: str, axis: object) -> SampledRange:
    if not isinstance(axis, Mapping) or "count" in axis:
        raise SweepError(f"--vary {name}: bench draws at random. Write FROM:TO or FROM:TO:log.")
    span = SampledRange(axis["from"], axis["to"], log=axis.get("scale") == "log")
    if span.log and min(span.low, span.high) <= 0:
        raise SweepError(f"--vary {name}: a log range cannot reach 0. Make both ends positive.")
    return span
