"""Checking each point of a bifurcation diagram against the model's equations."""

import json
from collections.abc import Iterator

import numpy as np

from sweep.analysis.equilibria.continuation import CurvePoint
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.stability import resolution, spectrum
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.model import Flat, Model
from sweep.store import Result
from sweep.studies.bifurcation import curves
from sweep.studies.bifurcation.points import r0_along, stability_of
from sweep.studies.findings import (
    Comparison,
    Scrutiny,
    Verification,
    gaps_between,
    worst_of,
)
from sweep.studies.record import ModelSource, Record, reading

_TOLERANCE = 1e-6
_HOW = "put into the equations"
_CURE = "Check that the model is as it was, and look at that value with analyze."


def verify(result: Result, source: ModelSource, scrutiny: Scrutiny) -> Verification:
    """Rebuild the recorded model, and put every point into its equations."""
    attrs = result.attrs
    with reading(result):
        record = {key: json.loads(attrs[key]) for key in ("model", "fixed")}
        record["derived"] = json.loads(attrs.get("derived", "null"))
        record["model_hash"] = attrs.get("model_hash")
    flat = Flat(source.model(record, lambda model: _with_values(model, record)))
    tolerance = scrutiny.tolerance or _TOLERANCE
    if "parameters" not in attrs:
        return against_equations(result, flat, tolerance)
    count, outputs = curves.comparisons(result, flat)
    return Verification(count, tolerance, outputs, how=_HOW, cure=_CURE, unit="point")


def against_equations(result: Result, flat: Flat, tolerance: float = _TOLERANCE) -> Verification:
    """Whether the rates of `flat` vanish at each point, and give its eigenvalue and its R0."""
    with reading(result):
        parameter = result.attrs["parameter"]
    dynamics = Dynamics(flat, parameter)
    core, labels = dynamics.structure.core, flat.states.labels
    with reading(result):
        values, branch, stability, dominant, special = (
            result.variables[name].data[()]
            for name in (parameter, "branch", "stability", "dominant_eigenvalue", "bifurcation")
        )
        states = np.zeros((len(values), dynamics.size))
        for i in core:
            states[:, i] = result.variables[f"state_{labels[i]}"].data[()]

    models, where = [dynamics.at(value) for value in values], {parameter: values}
    balances = map(_balance, models, states, strict=True)
    rates, sizes, jacobians = map(np.array, zip(*balances, strict=True))
    with np.errstate(all="ignore"):
        imbalance = np.nan_to_num(np.where(rates == 0, 0, np.abs(rates) / sizes), nan=np.inf)
    comparisons = [
        worst_of("rates", "", imbalance[:, core], 0 * rates[:, core], rates[:, core], where)
    ]

    leading, verdicts = np.full(len(values), np.nan), np.full(len(values), "undefined", object)
    for label in np.unique(branch):
        points = np.flatnonzero((branch == label) & np.isfinite(jacobians).all(axis=(1, 2)))
        # Zeros that last along a whole branch come from conserved totals, and decide nothing.
        neutral = min((_zeros(models[i], states[i], jacobians[i]) for i in points), default=0)
        for i in points:
            eigenvalues = spectrum(dynamics, jacobians[i], neutral)
            leading[i] = max(eigenvalues.real, default=0.0)
            verdicts[i] = stability_of(
                models[i], CurvePoint(states[i], 0.0, eigenvalues, special[i])
            )
    pairs = {"dominant_eigenvalue": (dominant, leading)}
    if "R0" in result.variables and parameter != "R0":
        pairs["R0"] = (
            result.variables["R0"].data[()],
            r0_along(dynamics, ReproductionNumber(flat), values),
        )
    for name, (stored, again) in pairs.items():
        comparisons.append(worst_of(name, "", gaps_between(stored, again, 0), stored, again, where))
    differs = stability != verdicts
    i = differs.argmax()
    gap, place = np.inf if differs[i] else 0.0, {parameter: float(values[i])}
    comparisons.append(
        Comparison("stability", "", len(values), gap, stability[i], verdicts[i], place)
    )
    unhashed = "The file has no hash of its model, so a changed model shows only as a disagreement."
    return Verification(
        runs=len(values),
        unit="point",
        tolerance=tolerance,
        outputs=comparisons,
        how=_HOW,
        cure=_CURE,
        notes=[] if result.attrs.get("model_hash") else [unhashed],
    )


def _with_values(model: Model, record: Record) -> Iterator[Model]:
    """`fixed` also has the values of formulas, which must stay formulas to follow the parameter."""
    fixed, derived = record["fixed"], record["derived"]
    if derived is None:
        # Then a formula is taken to have stayed if it gives the recorded value.
        formulas = [name for name, start in Flat(model).starts.items() if callable(start)]
        plain = model.with_values({k: v for k, v in fixed.items() if k not in formulas})
        now = {**plain.parameters, **{f"{k}(0)": v for k, v in plain.initial.items()}}
        derived = [k for k in formulas if k in fixed and np.allclose(now[k], fixed[k], 1e-12, 0)]
    yield model.with_values({k: v for k, v in fixed.items() if k not in derived})


def _balance(dynamics: Dynamics, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rates at a state, the size of the terms that cancel in each, and the Jacobian."""
    # At a fold the derivatives cancel too, so they are also taken at a state nearby.
    local = dynamics(np.array([state, state * np.linspace(1.05, 1.15, len(state))]))
    sizes = np.nan_to_num(np.abs(local.jacobian)).max(axis=0) @ np.abs(state)
    return local.rates[0], sizes, local.jacobian[0]


def _zeros(dynamics: Dynamics, state: np.ndarray, jacobian: np.ndarray) -> int:
    """How many eigenvalues are zero but for rounding."""
    return int((np.abs(spectrum(dynamics, jacobian, 0)) <= 1e3 * resolution(dynamics, state)).sum())
