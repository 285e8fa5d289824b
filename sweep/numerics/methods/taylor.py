"""A Taylor method: each step sums the solution's own series, which is also its dense output.

    y(t + h) = y_0 + y_1 h + ... + y_p h^p

The step is chosen after the coefficients are known, so that the last term is within the tolerance
(after Jorba and Zou 2005). That fails where it vanishes and later ones do not, as in an odd
function or before a pulse. So each step is checked at its end: there, every nonlinear term of the
rates must agree with its own series. The linear terms need no check, since their part of the next
coefficient is a multiple of the last.
"""

import numpy as np

from sweep.compiler import Node, substitute
from sweep.compiler.graph import integer_power
from sweep.numerics.methods.base import ErrorTerm, Length, RightSide, Step, horner
from sweep.numerics.series import Series
from sweep.numerics.step_control import Controller

# One order serves all tolerances, so that another tolerance compiles nothing.
ORDER = 10
# Where stability limits the step, h y_p / y_{p-1} is near 0.5. Where accuracy does, it is far less.
_STIFF_RATIO = 0.42


class Taylor:
    """A `Method`. Its step raises `Unsupported` for rates that are not analytic in the states."""

    # The step to try is only an upper limit, which falls if a step fails its check.
    controller = Controller(safety=1.0, now=0.0, shrink=0.25, grow=100.0)
    is_explicit, chooses_step = True, True

    def carried(self, field: RightSide, t: Node, y: np.ndarray) -> np.ndarray:
        return y[:0]

    def step(
        self,
        field: RightSide,
        t: Node,
        y: np.ndarray,
        length: Length,
        carried: np.ndarray,
        dense: bool,
    ) -> Step:
        series = Series(field(t, y), t, y)
        terms = [np.array([series.coefficient(x, k) for x in y]) for k in range(ORDER + 1)]
        h = length(ErrorTerm(terms[-1], ORDER))
        end = horner(terms, h)
        return Step(
            h,
            end,
            _defect(series, {t: t + h} | dict(zip(y, end, strict=True)), h),
            h * (1 / (ORDER + 1)),
            [term * integer_power(h, k) for k, term in enumerate(terms)],
            carried,
            stage_gaps=(terms[-1], terms[-2]),
            stiff_product=_STIFF_RATIO,
        )


def _defect(series: Series, end: dict[Node, Node], h: Node) -> np.ndarray:
    """By how much each rate's nonlinear terms differ from their series, at the `end` of a step."""
    nonlinear = list(dict.fromkeys(x for form in series.forms for x in form if x not in end))
    gaps = {
        x: value - horner([series.coefficient(x, k) for k in range(ORDER)], h)
        for x, value in zip(nonlinear, substitute(nonlinear, end), strict=True)
    }
    sums = [
        sum(weight * gaps[x] for x, weight in form.items() if x in gaps) for form in series.forms
    ]
    return h.graph.array(sums)
