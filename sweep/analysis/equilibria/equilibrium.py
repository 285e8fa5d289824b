"""An equilibrium as users see it: where it is, and how stable."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from sweep.analysis.equilibria.dynamics import MANY_STATES, Dynamics, quietly
from sweep.analysis.equilibria.search import Root, Search
from sweep.analysis.equilibria.stability import resolution, routh_hurwitz, spectrum, verdict
from sweep.analysis.equilibria.totals import conserved, sum_text
from sweep.errors import warn
from sweep.numerics.roots import root_between


@dataclass(frozen=True)
class Equilibrium:
    """A non-negative equilibrium.

    Attributes:
        kind: "disease-free" or "endemic"; "unclassified" if the model names no infected states.
        pathogens: the named pathogens that are present.
        state: each state's value, by labels such as `S` and `I[2]`. A counter that grows for ever
            is infinite, and one that stands still has its starting value, or what the
            conserved totals leave for it.
        stability: "stable", "unstable" or "marginal", across the family if there is one.
        type: "node", "spiral" or "saddle"; when marginal, "centre" or "degenerate".
        family: sentences on why it is not isolated; empty if it is.
        eigenvalues: of the whole Jacobian, largest real part first.
        neutral: how many of them are zeros that belong to counters, totals or the family. The
            verdict, the polynomial and the determinants leave them out.
        polynomial: the characteristic polynomial's coefficients, highest power first.
        hurwitz: its Routh-Hurwitz determinants, as decimals because floats could not hold them.
            Both are empty for more than 400 eigenvalues.
    """

    kind: str
    pathogens: tuple[str, ...]
    state: Mapping[str, float]
    stability: str
    type: str
    family: str
    eigenvalues: np.ndarray = field(repr=False, compare=False)
    neutral: int = field(repr=False)
    jacobian: np.ndarray = field(repr=False, compare=False)
    polynomial: tuple[Decimal, ...] = field(repr=False)
    hurwitz: tuple[Decimal, ...] = field(repr=False)


@quietly
def described(search: Search, disease_free: np.ndarray | None) -> list[Equilibrium]:
    """The disease-free equilibria, that of R0 first, and then the others by rising infection."""
    dynamics = search.dynamics
    start = dynamics.flat.y0 if disease_free is None else disease_free
    roots = sorted(search.roots, key=lambda root: root.state[dynamics.infected].sum())
    totals = search.totals if dynamics.in_core.all() else conserved(dynamics)
    return [
        _described(search, root, _with_counters(dynamics, root.state, start, totals))
        for root in roots
    ]


def _with_counters(
    dynamics: Dynamics, state: np.ndarray, start: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """`state` with each counter infinite if it grows there.

    The others are as near to `start` as keeps the whole model's conserved `totals`.
    """
    local = dynamics(state)
    grows = np.abs(local.rates) > 1e-9 * np.abs(np.nan_to_num(local.jacobian)) @ state
    state, grows = np.where(dynamics.in_core, state, start), grows & ~dynamics.in_core
    totals, still = totals[~totals[:, grows].any(axis=1)], ~dynamics.in_core & ~grows
    missing, rounding = totals @ (dynamics.start - state), 1e-9 * np.abs(totals) @ np.abs(state)
    if totals[np.abs(missing) > rounding][:, still].any():
        filled = state[still] + np.linalg.lstsq(totals[:, still], missing)[0]
        filled[np.abs(filled) < 1e-12 * np.abs(state).max()] = 0.0
        state[still] = np.where(
            filled >= np.minimum(dynamics.start[still], 0), filled, state[still]
        )
    return np.where(grows, np.copysign(np.inf, local.rates), state)


def _described(search: Search, root: Root, state: np.ndarray) -> Equilibrium:
    dynamics, flat = search.dynamics, search.dynamics.flat
    point = root.state
    if not np.isfinite(dynamics(point).jacobian).all():
        point = np.where(point > 0, point, 1e-20 * dynamics.typical([point]))
        warn(
            "A rate has no finite slope at an equilibrium, as with I^0.9 at I = 0. Its Jacobian "
            "and stability are those of a point just beside it."
        )
    nudged = point * (1 + 1e-14 * np.linspace(0.5, 1.5, len(point)))
    jacobian, shifted, nearby = dynamics(np.array([point, point + 2 * root.error, nudged])).jacobian
    # An entry that a change in the last digits of the state outweighs is what rounding left of 0.
    jacobian = np.where(np.abs(jacobian) < np.abs(nearby - jacobian), 0.0, jacobian)
    zeros = len(search.totals) + root.family
    values = spectrum(dynamics, jacobian, zeros)
    doubt = np.abs(spectrum(dynamics, shifted, zeros).real - values.real)
    rounding = resolution(dynamics, point)
    judged = verdict(values, rounding + doubt)
    values.real[np.abs(values.real) <= rounding] = 0.0
    neutral = dynamics.size - len(values)
    whole = np.append(values, np.zeros(neutral))
    kind = "endemic" if root.state[dynamics.infected].any() else "disease-free"
    return Equilibrium(
        kind if flat.infected.size else "unclassified",
        _pathogens(flat.pathogens, root.state),
        dict(zip(flat.states.labels, state.tolist(), strict=True)),
        *judged,
        _family(search, root),
        whole[np.argsort(-whole.real, kind="stable")],
        neutral,
        jacobian,
        *routh_hurwitz(values),
    )


def _pathogens(pathogens: Mapping[str, np.ndarray], state: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, states in pathogens.items() if state[states].any())


def _family(search: Search, root: Root) -> str:
    labels, sentences = search.dynamics.flat.states.labels, []
    if len(search.totals):
        totals = " and ".join(sum_text(row, labels) for row in search.totals)
        sentences.append(f"There is one like it for other values of {totals}.")
    if root.family:
        shape = "a line" if root.family == 1 else f"a {root.family}-dimensional family"
        sentences.append(f"It lies on {shape} of equilibria; the start decides where a run ends.")
    if not sentences:
        return ""
    sentences.append("Stability is judged across the family, not along it.")
    return " ".join(["It is not isolated.", *sentences, *_turning_point(search, root)])


def _turning_point(search: Search, root: Root) -> list[str]:
    """Where a family changes stability, as its largest state is drained into another or away."""
    dynamics, labels = search.dynamics, search.dynamics.flat.states.labels
    if not root.family or dynamics.size > MANY_STATES:
        return []
    largest, zeros = int(np.argmax(root.state)), len(search.totals) + root.family
    unit = np.eye(dynamics.size) * root.state[largest]
    others = np.flatnonzero(dynamics.in_core & ~dynamics.infected & (root.state == 0))
    for direction in [*(unit[others] - unit[largest]), -unit[largest]]:
        local = dynamics(root.state + np.outer([0.3, 0.999], direction))
        if not np.all(np.abs(local.rates) <= 1e-12 * np.abs(local.jacobian) @ root.state):
            continue

        def growth(share: float, direction: np.ndarray = direction) -> float:
            jacobian = dynamics(root.state + share * direction).jacobian
            return float(spectrum(dynamics, jacobian, zeros).real.max(initial=-np.inf))

        if growth(0.0) > 0 > growth(0.999):
            edge = (root.state + root_between(growth, 0.0, 0.999) * direction)[largest]
            gains = [f" into {labels[j]}" for j in np.flatnonzero(direction > 0)]
            return [
                f"As {labels[largest]} is drained{''.join(gains)}, the family is unstable above "
                f"{labels[largest]} = {edge:.6g} and stable below."
            ]
    return []


def frozen_note(dynamics: Dynamics) -> str:
    """What a user must know if the model changes with time; else nothing."""
    if not (dynamics.structure.is_timed or dynamics.flat.events):
        return ""
    events = ", before any event" if dynamics.flat.events else ""
    return (
        f"The model changes with time. It is analysed as it stands at t = {dynamics.time:g}"
        f"{events}; the output equilibrium(x) follows a whole run."
    )
