"""Computing a bifurcation diagram, or recognising one that is on disk."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.analysis.equilibria.branches import Branches
from sweep.analysis.equilibria.continuation import Range
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.equilibrium import frozen_note
from sweep.analysis.equilibria.plane import Plane, PlaneCurves
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.design import reading
from sweep.errors import SweepError, warn
from sweep.model import Flat, Model
from sweep.store import Result, provenance, save
from sweep.store.files import Files
from sweep.studies.bifurcation.curves import curves_of
from sweep.studies.bifurcation.points import result_of
from sweep.studies.bifurcation.verification import against_equations
from sweep.studies.options import RunOptions
from sweep.system.graph import ModelGraph
from sweep.waiting import working

if TYPE_CHECKING:
    import xarray as xr

_COUNTS = range(2, 2001)
_VARIABLES = ("point", "branch", "stability", "dominant_eigenvalue", "bifurcation")
_OF_CURVES = ("point", "branch", "curve")
# The attributes of a diagram's identity that a file of format version 1 may lack.
_OPTIONAL = ("model_hash", "derived", "count")
# Newton's correction can make a step longer than was planned.
_STEP_SLACK = 1.5


def bifurcate(model: Model, vary: Mapping[str, Any], options: RunOptions) -> "xr.Dataset":
    """`diagram` as a Dataset."""
    return diagram(model, vary, options).to_dataset()


@working("following the branches")
def diagram(model: Model, vary: Mapping[str, Any], options: RunOptions) -> Result:
    """Follow the equilibria in one parameter, or their curves in two, unless the file has them."""
    flat = Flat(model)
    spans = _ranges(vary)
    (parameter, span), *second = spans.items()
    files = None if options.path is None else Files.of_result(options.path)
    dynamics = Dynamics(flat, parameter, second=second[0][0] if second else None)
    for name in spans:
        if name in (_OF_CURVES if second else _VARIABLES) or name.startswith("state_"):
            raise SweepError(f'The result has its own variable like "{name}". Rename it.')
    threshold = _threshold(flat)
    if note := frozen_note(dynamics):
        warn(note)
    identity = _identity(dynamics, spans)
    if files:
        if not options.force and (done := _finished(files, identity, flat, span)) is not None:
            return done
        files.check_replaceable()
    disease_free = threshold and (lambda p, y0: threshold.disease_free(dynamics.time, p, y0)[0])
    if second:
        plane = Plane(dynamics, (span, second[0][1]))
        result = curves_of(plane, PlaneCurves(plane, threshold, disease_free or None), threshold)
    elif lines := Branches(dynamics, span, disease_free or None).lines:
        result = result_of(dynamics, span, lines, threshold)
    else:
        raise SweepError(
            f"{flat.model.name} has no branch of isolated, non-negative equilibria for {parameter} "
            f'from {span.low:g} to {span.high:g}. Try another range, or look at "sweep analyze".'
        )
    result.attrs |= provenance.common() | identity | {"experiment": options.experiment or ""}
    if files:
        save(result, files.given, force=options.force)
    return result


def _identity(dynamics: Dynamics, spans: Mapping[str, Range]) -> dict[str, str]:
    """The attributes that say which diagram a result is."""
    flat, counts = dynamics.flat, [span.points for span in spans.values()]
    fixed = {**flat.model.parameters, **{f"{k}(0)": v for k, v in flat.model.initial.items()}}
    vary = {
        name: {"from": span.low, "to": span.high, "scale": "log" if span.log else "linear"}
        for name, span in spans.items()
    }
    record = {
        "kind": "bifurcation",
        **({"parameters": list(spans)} if dynamics.second else {"parameter": dynamics.parameter}),
        "model": flat.record(),
        "fixed": {k: np.asarray(v).tolist() for k, v in fixed.items() if k not in spans},
        "model_hash": ModelGraph.of(flat).hash,
        "derived": [name for name, start in flat.starts.items() if callable(start)],
        "design": {"vary": vary},
        "time": dynamics.time,
        "count": counts if dynamics.second else counts[0],
    }
    return provenance.as_attrs(record)


def _finished(files: Files, identity: Mapping[str, str], flat: Flat, span: Range) -> Result | None:
    """The result at `files`, if it is this diagram."""
    if not files.finished.is_file():
        return None
    with closing(provenance.existing(files.finished, files)) as old:
        known = {k: v for k, v in identity.items() if k in old.attrs or k not in _OPTIONAL}
        if provenance.changes(old.attrs, known):
            return None
        # What a file does not record must show in its points.
        if "count" not in old.attrs and _longest_step(old, span) > _STEP_SLACK / span.points:
            return None
        if "model_hash" not in old.attrs:
            source = provenance.decoded("model", old.attrs["model"]).get("source")
            if source != flat.record()["source"] or not against_equations(old, flat).agrees:
                return None
        loaded = {k: replace(v, data=v.data[()]) for k, v in old.variables.items()}
        return Result(loaded, old.attrs, old.path)


def _longest_step(result: Result, span: Range) -> float:
    """The largest share of the range that lies between neighbouring points of a branch."""
    values, branch = (result.variables[k].data[()] for k in (result.attrs["parameter"], "branch"))
    scaled = np.log if span.log else np.asarray
    steps = np.abs(np.diff(scaled(values)))[np.diff(branch) == 0]
    return float(steps.max(initial=0) / (scaled(span.high) - scaled(span.low)))


def _ranges(vary: Mapping[str, Any]) -> dict[str, Range]:
    entries = reading.entries(vary, "vary")
    if len(entries) not in (1, 2):
        raise SweepError(
            f"A bifurcation diagram varies one parameter or two, not {len(entries)}. "
            "Give each a range, such as beta=0.1:0.5."
        )
    return {name: _range(spec, f"vary.{name}") for name, spec in entries.items()}


def _range(spec: object, place: str) -> Range:
    if not isinstance(spec, Mapping):
        values = reading.values(spec, place)
        spec = {"from": values.min(), "to": values.max()}
    reading.check_keys(spec, place, ("from", "to"), ("count", "scale"))
    first, last, scale = reading.span(spec, place)
    if abs(last - first) <= 1e-9 * abs(last):
        raise SweepError(f"{place} runs from {first:g} to {last:g}. Give two different ends.")
    count = reading.whole(spec.get("count", 100), f"{place}.count", _COUNTS[0])
    if count not in _COUNTS:
        raise SweepError(f"{place}.count is {count}. Give at most {_COUNTS[-1]}.")
    return Range(min(first, last), max(first, last), max(count, 20), scale == "log")


def _threshold(flat: Flat) -> ReproductionNumber | None:
    try:
        return ReproductionNumber(flat) if flat.infected.size else None
    except SweepError as error:
        warn(f"The branches have no R0. {error}")
        return None
