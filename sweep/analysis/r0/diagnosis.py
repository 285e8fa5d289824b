"""Checks of R0 at one set of values, as sentences that name the states at fault."""

import numpy as np

from sweep.analysis.r0.declaring import entry
from sweep.analysis.r0.derivation import Derivation
from sweep.arrays import Parameters, State
from sweep.compiler import jacobian
from sweep.model import Flat
from sweep.system.node_values import NodeValues


class Diagnosis:
    """The method's conditions and the model's declarations, tested at the disease-free `y`."""

    def __init__(
        self, flat: Flat, derivation: Derivation, t: float, y: State, p: Parameters
    ) -> None:
        self._flat, self._derivation = flat, derivation
        self._t, self._y, self._p = t, np.asarray(y), p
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
            inflow = self._numbers(d.kept("own gains", self._own_gains))
            excess = self._numbers(np.diagonal(d.new)) > np.abs(inflow) * (1 + 1e-9)
            if names := ", ".join(self._infected[excess]):
                found.append(
                    f"new_infections gives {names} more than the equations do. Check that it "
                    "repeats their terms exactly."
                )
        return found

    def cross_checks(self, r0: float) -> list[str]:
        """Where `r0` or its state fails a test that uses only the model's own rates."""
        with np.errstate(all="ignore"):
            return self._lost_totals() + self._wrong_side(r0)

    def declaration(self) -> str:
        """The table [disease_free] for the initial state with everyone susceptible."""
        flat, d = self._flat, self._derivation
        start = NodeValues(d.nodes, self._t, flat.y0, self._p)(d.start)
        lines = [entry(name, x) for name, x in flat.states.unpack(start).items() if x.any()]
        return "\n".join(["[disease_free]", *lines]) if lines and np.isfinite(start).all() else ""

    def _own_gains(self) -> np.ndarray:
        """The derivative of each infected state's gains by that state."""
        rates, infected = self._derivation.rates, self._flat.infected
        gains = [rates.total(x for x in rates.terms[i] if x.number > 0) for i in infected]
        return np.diagonal(jacobian(gains, rates.nodes.y[infected]))

    def _lost_totals(self) -> list[str]:
        """Each population whose total never changes, but is another at the disease-free state."""
        d, y0, found = self._derivation, self._flat.y0, []
        is_declared = self._flat.declares_disease_free
        # A declared total is the user's choice, unless it comes of leaving a state out.
        omitted = np.setdiff1d(np.flatnonzero((self._y == 0) & (y0 != 0)), self._flat.infected)
        anywhere = (np.abs(y0).max() or 1.0) * (1 + np.arange(len(y0)) * 0.618 % 1) / len(y0)
        for group in d.flows.populations:
            first, last = y0[group].sum(), self._y[group].sum()
            if abs(last - first) <= (0.01 if is_declared else 1e-6) * abs(first):
                continue
            if not set(group).isdisjoint(d.sinks) or (is_declared and not {*group} & {*omitted}):
                continue
            rates = NodeValues(d.nodes, self._t, anywhere, self._p)(d.nodes.rates[group])
            if abs(rates.sum()) <= 1e-13 * np.abs(rates).sum():
                found.append(
                    f"{' + '.join(self._labels[group])} stays at {first:.6g} in a run, but is "
                    f"{last:.6g} at the disease-free state. Give the whole state in disease_free."
                )
        return found

    def _wrong_side(self, r0: float) -> list[str]:
        """R0 - 1 must have the sign of the leading eigenvalue of the infected states' Jacobian."""
        d = self._derivation

        def build() -> np.ndarray:
            slopes = jacobian(d.nodes.rates[d.carriers], d.nodes.y[d.carriers])
            return d.rates.without(slopes, d.empty)

        matrix = self._numbers(d.kept("invasion", build))
        if not np.isfinite(matrix).all() or abs(r0 - 1) < 1e-6:
            return []
        eigenvalues = np.linalg.eigvals(matrix)
        growth = eigenvalues.real.max()
        if growth * np.sign(r0 - 1) >= -1e-9 * np.abs(eigenvalues).max():
            return []
        return [
            f"R0 is {r0:.6g}, but a small infection has the growth rate {growth:.3g}, so this R0 "
            "is not the threshold. Check the infected states, and declare new_infections."
        ]
