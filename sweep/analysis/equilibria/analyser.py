"""All that `analyze` finds out about one model at its own values."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.direction import Direction, direction
from sweep.analysis.equilibria.dynamics import Dynamics, quietly, require_states
from sweep.analysis.equilibria.equilibrium import Equilibrium, described, frozen_note
from sweep.analysis.equilibria.positivity import negative_flows
from sweep.analysis.equilibria.search import Search
from sweep.analysis.equilibria.totals import conserved, sum_text
from sweep.analysis.equilibria.transmission import TransmissionParameters
from sweep.analysis.r0.critical import critical
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Row
from sweep.display import Displayed
from sweep.engines.choice import batched
from sweep.errors import SweepError, warn
from sweep.model import Flat, Inputs
from sweep.numerics.patterns import reachable
from sweep.system.node_values import NodeValues


@dataclass(frozen=True)
class Analysis(Displayed):
    """What `analyze` finds.

    Attributes:
        R0, pathogens: overall and by pathogen. R0 is None where it is refused.
        equilibria: as `equilibria` gives them.
        bifurcation: "forward" or "backward" at R0 = 1, or None.
        bifurcation_parameter, critical_value: the parameter that is to carry R0 to 1, and its value
            there, or None if it has none.
        coefficients: Castillo-Chavez and Song's a and b.
        reason: why R0, the bifurcation or the critical value is None.
        conserved: each total that never changes, such as "S + I + R", with its value.
        warnings: what the checks of the model found.
        assumptions: the conventions that decided R0; none for an ordinary model.
    """

    R0: float | None
    pathogens: Mapping[str, float]
    equilibria: list[Equilibrium]
    bifurcation: str | None
    bifurcation_parameter: str | None
    critical_value: float | None
    coefficients: tuple[float, float] | None
    reason: str
    conserved: Mapping[str, float]
    warnings: list[str]
    assumptions: list[str] = field(default_factory=list)


class Analyser:
    """One model at its own values. `refusal` says why it has no R0, if it has none.

    `analysis` gives all at once. To show each part as it is ready, start from `with_r0`, and pass
    the result through the other `with_` methods in their order.
    """

    def __init__(self, flat: Flat, by: str | None = None) -> None:
        require_states(flat)
        self.flat, self.time = flat, flat.span()[0]
        self.by = None if by is None else str(Inputs(flat, [by]).varied[0])
        self.disease_free, self.refusal = None, ""
        try:
            self.threshold = ReproductionNumber(flat)
        except SweepError as error:
            self.refusal = str(error)
            return
        self.r0, self._state = self.threshold.at(self.time)
        if np.isfinite(self._state).all():
            self.disease_free = self._state
        if self.r0.status:
            self.refusal = self.threshold.explain(self.time)

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.flat)

    def equilibria(self) -> list[Equilibrium]:
        return described(Search(self.dynamics, self.disease_free), self.disease_free)

    @quietly
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F, V and K = F V^-1."""
        flat, r0 = self.flat, self.threshold

        def both(row: Row) -> jax.Array:
            return jnp.stack(r0.matrices(self.time, row[: flat.p.size], row[flat.p.size :]))

        if r0.derivation is None:
            row = np.append(flat.p, flat.y0)
            new, transitions = batched(both, len(row), unroll=False)(row[None])[0]
        else:
            values = NodeValues(r0.derivation.nodes, self.time, self._state, flat.p)
            new, transitions = values(r0.derivation.new), values(r0.derivation.transitions)
        sojourn_times = np.where(reachable(transitions != 0), np.linalg.inv(transitions), 0)
        return new, transitions, new @ sojourn_times

    def analysis(self) -> Analysis:
        return self.with_checks(self.with_equilibria(self.with_bifurcation(self.with_r0())))

    def with_r0(self) -> Analysis:
        """An analysis in which only R0 is filled in, or the reason why there is none."""
        empty = Analysis(None, {}, [], None, self.by, None, None, self.refusal, {}, [])
        if self.refusal:
            return empty
        pathogens = {name: float(self.r0.pathogens[name]) for name in self.flat.pathogens}
        assumed = self.threshold.assumptions(self.time)
        return replace(empty, R0=float(self.r0.overall), pathogens=pathogens, assumptions=assumed)

    def with_bifurcation(self, analysis: Analysis) -> Analysis:
        if self.refusal:
            return analysis
        by, value, turn = self._bifurcation()
        found = replace(analysis, bifurcation_parameter=by, critical_value=value)
        return replace(
            found, bifurcation=turn.name, coefficients=turn.coefficients, reason=turn.reason
        )

    def with_equilibria(self, analysis: Analysis) -> Analysis:
        return replace(analysis, equilibria=self.equilibria())

    def with_checks(self, analysis: Analysis) -> Analysis:
        """It also warns of what they find."""
        states = [np.array(list(found.state.values())) for found in analysis.equilibria]
        warnings = list(filter(None, [frozen_note(self.dynamics)]))
        warnings += [] if self.refusal else self.threshold.cautions(self.time)
        warnings += negative_flows(self.dynamics, states)
        for warning in warnings:
            warn(warning)
        labels, y0 = self.flat.states.labels, self.flat.y0
        totals = {sum_text(row, labels): float(row @ y0) for row in conserved(self.dynamics)}
        return replace(analysis, conserved=totals, warnings=warnings)

    @quietly
    def _bifurcation(self) -> tuple[str | None, float | None, Direction]:
        r0, candidates = self.threshold, TransmissionParameters(self.threshold, self.dynamics)
        by = self.by or candidates.strongest()
        if by and (value := critical(r0, by)) is not None:
            return by, value, direction(r0, Dynamics(self.flat, by).at(value))
        reason = (
            f"No value of {by} gives R0 = 1, with the other values as they are."
            if by
            else "No parameter of the new infections raises R0. Name one to carry R0 to 1."
        )
        if self.by or not (together := candidates.scaled_to_threshold()):
            return by, None, Direction(None, reason=reason)
        names, factor, there = together
        if not by:
            largest = int(np.argmax(self.flat.model.parameters[names[0]]))
            by, reason = str(self.dynamics.inputs.elements(names[0])[largest]), ""
        turn = direction(r0, Dynamics(there, by))
        scaling = f"Multiplying {' and '.join(names)} by {factor:.10g} gives R0 = 1."
        return by, None, turn._replace(reason=f"{reason} {scaling} {turn.reason}".strip())
