"""The parameters that carry R0 to 1, where the user names none.

Derivatives are central differences of the R0 that is compiled already. They only have to rank.
"""

import functools
from collections.abc import Mapping
from typing import cast

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.errors import SweepError
from sweep.model import Flat, Model
from sweep.numerics.roots import root_between
from sweep.system.node_values import NodeValues

_STEP = 1e-5
# Elasticities this close in ratio are equal.
_TIE = 1e-7
# A larger array is only ever scaled as a whole.
_MOST_ELEMENTS = 1024

Values = Mapping[str, np.ndarray]


class TransmissionParameters:
    """The parameters that are in the new infections and raise R0."""

    def __init__(self, r0: ReproductionNumber, dynamics: Dynamics) -> None:
        self._r0, self._flat, self._inputs = r0, dynamics.flat, dynamics.inputs
        self._time = dynamics.time
        self._state = dynamics.scattered(dynamics.typical(), 1, (-1, 0))[0]
        self._values = {k: np.asarray(x, float) for k, x in self._flat.model.parameters.items()}

    def strongest(self) -> str | None:
        """The single number with the largest elasticity of R0."""
        scores, singles = {}, [k for k in self._effects if self._values[k].size == 1]
        best = max((self._effects[name][0] for name in singles), default=0.0)
        for name, (effect, sign) in self._effects.items():
            if name in singles:
                scores[str(self._inputs.elements(name)[0])] = effect, sign
            # The elasticity by a whole array is the sum of those by its elements.
            elif effect > best * (1 + _TIE) and self._values[name].size <= _MOST_ELEMENTS:
                elements = zip(self._inputs.elements(name), self._values[name].flat, strict=True)
                scores |= {str(a): (self._r0_effect(str(a), x), sign) for a, x in elements}
        top = max((effect for effect, _ in scores.values()), default=0.0)
        ties = [name for name in scores if scores[name][0] >= top * (1 - _TIE) > 0]
        # Of equal elasticities, a rate that multiplies the infections beats a size that divides.
        return max(ties, key=lambda name: scores[name][1], default=None)

    def scaled_to_threshold(self) -> tuple[list[str], float, Flat] | None:
        """Those that raise the infections, their common factor at R0 = 1, and the model there."""
        names = [name for name, (_, sign) in self._effects.items() if sign > 0]

        def scaled(log: float) -> Flat:
            return self._with({name: self._values[name] * np.exp(log) for name in names})

        def excess(log: float) -> float:
            return self._r0_of(scaled(log)) - 1

        first = excess(0.0)
        for log in -np.sign(first) * 2.0 ** np.arange(-1, 6):
            if names and first * excess(log) <= 0:
                root = root_between(excess, 0.0, log)
                return (names, np.exp(root), scaled(root)) if abs(excess(root)) < 1e-9 else None
        return None

    @functools.cached_property
    def _effects(self) -> dict[str, tuple[float, float]]:
        """For each, dR0 / d log(parameter), and the sign of its effect on the new infections."""
        found, infections = {}, self._infections(self._flat)
        for name, value in self._values.items():
            if (effect := self._r0_effect(name, value)) > 0:
                raised = self._with({name: value * (1 + _STEP) if value.any() else value + _STEP})
                if change := np.nan_to_num(self._infections(raised) - infections):
                    found[name] = effect, np.sign(change)
        return found

    def _r0_effect(self, name: str, value: np.ndarray) -> float:
        # A parameter that is 0 has no elasticity, and so comes after all that do.
        step, weight = (value * _STEP, 0.5 / _STEP) if value.any() else (_STEP, 1e-100)
        try:
            low, high = (self._with({name: x}) for x in (value * (1 - _STEP), value + step))
        except SweepError:
            return 0.0
        below, above = self._r0_of(low), self._r0_of(high)
        return (above - below) * weight if abs(above - below) > 1e-14 * above else 0.0

    def _with(self, values: Values) -> Flat:
        return Flat(cast(Model, self._flat.model).with_values(values))

    def _r0_of(self, flat: Flat) -> float:
        return float(self._r0.at(self._time, flat.p, flat.y0)[0].overall)

    def _infections(self, flat: Flat) -> float:
        """A weighted sum of the new infections, at a state where none vanishes by chance."""
        t, y, derivation = self._time, self._state, self._r0.derivation
        if derivation is None:
            return float(np.asarray(self._r0.new_infections(t, y, flat.p)) @ y)
        return float(NodeValues(derivation.nodes, t, y, flat.p)(derivation.new_infections) @ y)
