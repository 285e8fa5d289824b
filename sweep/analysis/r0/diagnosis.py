"""Sentences on what stands in the way of R0 at one set of values, naming the states."""

import numpy as np

from sweep.analysis.r0.derivation import Derivation
from sweep.arrays import Parameters, State
from sweep.model import Flat
from sweep.system.node_values import NodeValues


class Diagnosis:
    """The method's conditions and the model's declarations, tested at the disease-free `y`."""

    def __init__(
        self, flat: Flat, derivation: Derivation, t: float, y: State, p: Parameters
    ) -> None:
        self._flat, self._derivation = flat, derivation
        self._numbers = NodeValues(derivation.nodes, t, y, p)
        self._labels = np.array(flat.states.labels)
        self._infected = self._labels[flat.infected]

    def causes(self) -> list[str]:
        """The first place where each of the method's conditions fails."""
        d, infected = self._derivation, self._infected
        imports, new, transitions = map(self._numbers, (d.imports, d.new, d.transitions))
        uninfected, diagonal = self._labels[d.uninfected], np.diagonal(transitions)
        found = [
            f"{infected[i]} gains from {uninfected[j]}, which is not listed as infected."
            for i, j in np.argwhere(np.abs(imports[:, 1:]) > 0)[:1]
        ] or [f"{name} gains from outside." for name in infected[np.abs(imports[:, 0]) > 0][:1]]
        found += [
            f"The new infections of {infected[i]} fall as {infected[j]} rises."
            for i, j in np.argwhere(new < 0)[:1]
        ]
        found += [f"{name} does not decline on its own." for name in infected[diagonal <= 0][:1]]
        found += [
            f"The transitions into {infected[i]} fall as {infected[j]} rises."
            for i, j in np.argwhere((transitions > 0) & ~np.eye(len(new), dtype=bool))[:1]
        ]
        is_finite = np.isfinite(new) & np.isfinite(transitions)
        found += [
            f"The equation of {infected[i]} has no finite derivative by {infected[j]} when "
            "nobody is infected."
            for i, j in np.argwhere(~is_finite)[:1]
        ]
        return found

    def cautions(self) -> list[str]:
        """Where a declaration is at odds with the equations, or is needed."""
        d, flat = self._derivation, self._flat
        found = [
            f"{people} and {count} have the same inflow. R0 takes {people} for people, who were "
            f"susceptible before the epidemic, and {count} for a count. If that is wrong, put "
            f"{count} first, or declare disease_free."
            for people, count in (self._labels[list(pair)] for pair in d.doubtful(flat.y0))
        ]
        if flat.declares_disease_free:
            moving = np.abs(self._numbers(d.growth)) > 1e-4 * self._numbers(d.gross)
            if names := ", ".join(self._labels[d.uninfected[moving]]):
                found.append(
                    f"The declared disease_free is not a steady state: {names} would change. R0 "
                    "is for that state all the same; leave it out to have the steady one found."
                )
        if flat.declares_new_infections:
            inflow = self._numbers(d.own_gains)
            excess = self._numbers(np.diagonal(d.new)) > np.abs(inflow) * (1 + 1e-9)
            if names := ", ".join(self._infected[excess]):
                found.append(
                    f"new_infections gives {names} more than the equations do. Check that it "
                    "repeats their terms exactly."
                )
        return found
