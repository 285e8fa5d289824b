"""All that `analyze` finds out about one model at its own values."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.direction import Direction, direction, transmission_parameter
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.equilibrium import Equilibrium, described, frozen_note
from sweep.analysis.equilibria.positivity import negative_flows
from sweep.analysis.equilibria.search import Search
from sweep.analysis.equilibria.totals import conserved, sum_text
from sweep.analysis.r0.critical import critical
from sweep.analysis.r0.threshold import Threshold
from sweep.errors import SweepError, warn
from sweep.model import Flat, Inputs
from sweep.numerics.patterns import reachable


@dataclass(frozen=True)
class Analysis:
    """What `analyze` finds.

    Attributes:
        R0, pathogens: overall and by pathogen. R0 is None where it is refused.
        equilibria: as `equilibria` gives them.
        bifurcation: "forward" or "backward" at R0 = 1, or None.
        bifurcation_parameter, critical_value: the parameter that is to carry R0 to 1, and its value
            there, or None if it has none.
        coefficients: Castillo-Chavez and Song's a and b.
        reason: why R0 or the bifurcation is None.
        conserved: each total that never changes, such as "S + I + R", with its value.
        warnings: what the checks of the model found.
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


class Analyser:
    """One model at its own values. `refusal` says why it has no R0, if it has none."""

    def __init__(self, flat: Flat, by: str | None = None) -> None:
        self.flat, self.dynamics = flat, Dynamics(flat)
        self.by = None if by is None else str(Inputs(flat, [by]).varied[0])
        self.disease_free, self.refusal = None, ""
        try:
            self.threshold = Threshold(flat)
        except SweepError as error:
            self.refusal = str(error)
            return
        self.r0, state = self.threshold.at(self.dynamics.time)
        if np.isfinite(state).all():
            self.disease_free = state
        if self.r0.status:
            self.refusal = self.threshold.explain(self.dynamics.time)

    def equilibria(self) -> list[Equilibrium]:
        return described(Search(self.dynamics, self.disease_free), self.disease_free)

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F, V and K = F V^-1."""
        size = self.flat.parameters.size

        def both(values: jax.Array) -> jax.Array:
            p, y0 = values[:size], values[size:]
            return jnp.stack(self.threshold.matrices(self.dynamics.time, p, y0))

        fixed = self.dynamics.inputs.fixed
        new, transitions = self.dynamics.compiled(both, len(fixed))(fixed[None])[0]
        return (
            new,
            transitions,
            new @ np.where(reachable(transitions != 0), np.linalg.inv(transitions), 0),
        )

    def analysis(self) -> Analysis:
        flat, found = self.flat, self.equilibria()
        states = [np.array(list(equilibrium.state.values())) for equilibrium in found]
        warnings = list(filter(None, [frozen_note(self.dynamics)]))
        warnings += [] if self.refusal else self.threshold.cautions(self.dynamics.time)
        warnings += negative_flows(self.dynamics, states)
        for warning in warnings:
            warn(warning)
        totals = conserved(self.dynamics)
        by, value, turn = self._bifurcation()
        return Analysis(
            None if self.refusal else float(self.r0.overall),
            {} if self.refusal else {k: float(self.r0.pathogens[k]) for k in flat.pathogens},
            found,
            turn.name,
            by,
            value,
            turn.coefficients,
            turn.reason,
            {sum_text(row, flat.states.labels): float(row @ flat.y0) for row in totals},
            warnings,
        )

    def _bifurcation(self) -> tuple[str | None, float | None, Direction]:
        if self.refusal:
            return self.by, None, Direction(None, reason=self.refusal)
        by = self.by or transmission_parameter(self.threshold, self.dynamics)
        if by is None:
            reason = "No parameter of the new infections raises R0. Name one to carry R0 to 1."
            return None, None, Direction(None, reason=reason)
        value = critical(self.threshold, by)
        if value is None:
            reason = f"No value of {by} gives R0 = 1, with the other values as they are."
            return by, None, Direction(None, reason=reason)
        return by, value, direction(self.threshold, Dynamics(self.flat, by).at(value))
