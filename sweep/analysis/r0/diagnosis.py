"""Sentences on what stands in the way of R0 at one set of values, naming the states."""

from typing import Any

import numpy as np

from sweep.analysis.r0.derivation import Derivation
from sweep.compiler import jacobian, nodes_of, substitute


class Diagnosis:
    def __init__(self, derivation: Derivation, t: float, y: np.ndarray, p: np.ndarray) -> None:
        self._derivation, rates = derivation, derivation.rates
        values = rates.graph.array([t, *y, *p])
        self._known = dict(zip(nodes_of(rates.t, rates.y, rates.p), values, strict=True))
        self._labels = np.array(rates.flat.states.labels)
        self._infected = self._labels[rates.flat.infected]

    def causes(self) -> list[str]:
        """The first place where each of the method's conditions fails."""
        d, infected = self._derivation, self._infected
        leaks, new, transitions = map(self._numbers, (d.leaks, d.new, d.transitions))
        living, diagonal = self._labels[d.living], np.diagonal(transitions)
        found = [
            f"{infected[i]} gains from {living[j]}, which is not listed as infected."
            for i, j in np.argwhere(np.abs(leaks[:, 1:]) > 0)[:1]
        ] or [f"{name} gains from outside." for name in infected[np.abs(leaks[:, 0]) > 0][:1]]
        found += [
            f"The new infections of {infected[i]} fall as {infected[j]} rises."
            for i, j in np.argwhere(new < 0)[:1]
        ]
        found += [f"{name} does not decline on its own." for name in infected[diagonal <= 0][:1]]
        found += [
            f"The transitions into {infected[i]} fall as {infected[j]} rises."
            for i, j in np.argwhere(transitions - np.diag(diagonal) > 0)[:1]
        ]
        found += [
            f"The equation of {infected[i]} has no finite derivative by {infected[j]} when "
            "nobody is infected."
            for i, j in np.argwhere(~np.isfinite(new + transitions))[:1]
        ]
        return found

    def cautions(self) -> list[str]:
        """Where a declaration is at odds with the equations, or is needed."""
        d, rates = self._derivation, self._derivation.rates
        flat = rates.flat
        found = [
            f"{people} and {count} have the same inflow. R0 takes {people} for people, who were "
            f"susceptible before the epidemic, and {count} for a count. If that is wrong, put "
            f"{count} first, or declare disease_free."
            for people, count in (self._labels[list(pair)] for pair in d.doubtful())
        ]
        if flat.declares_disease_free:
            moving = np.abs(self._numbers(d.growth)) > 1e-4 * self._numbers(d.gross)
            if names := ", ".join(self._labels[d.living[moving]]):
                found.append(
                    f"The declared disease_free is not a steady state: {names} would change. R0 "
                    "is for that state all the same; leave it out to have the steady one found."
                )
        if flat.declares_new_infections:
            gains = [rates.total(x for x in rates.terms[i] if x.number > 0) for i in flat.infected]
            inflow = np.diagonal(self._numbers(jacobian(gains, rates.y[flat.infected])))
            excess = np.diagonal(self._numbers(d.new)) > np.abs(inflow) * (1 + 1e-9)
            if names := ", ".join(self._infected[excess]):
                found.append(
                    f"new_infections gives {names} more than the equations do. Check that it "
                    "repeats their terms exactly."
                )
        return found

    def _numbers(self, nodes: Any) -> np.ndarray:
        results = substitute(nodes, self._known)
        values = [node.value if node.op == "const" else np.nan for node in results.flat]
        return np.array(values, dtype=float).reshape(results.shape)
