"""Step-size control: how an error is measured, how long the next step is, and when to give up.

Every adaptive integration uses it: both engines, the approach to an equilibrium, and the check
of an optimal control. Errors are passed as squares, which spares a root in every step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.compiler.blocks import total
from sweep.numerics.arithmetic import Arithmetic, Number
from sweep.status import Status

# In a trough, a state may be off by this many times `rtol` of its size.
_TROUGH_TOLERANCE = 10.0
# A step this short beside the time means a sudden inflow, which no relative tolerance could follow.
_SUDDEN = 1e-9
# One this short is the moment at which a state dies out, as under an outflow I^0.3. No step can
# follow its sensitivities through that, and they end with it.
_EXTINCTION = 1e-13
# The share of the tolerance that a term of a series may take.
_TERM_SHARE = 0.04

# A run is stiff once it fails this many tests in a row.
STIFF_TESTS = 3
# It is tested this often, and only while enough steps lie ahead to repay a change of method.
STEPS_BETWEEN_TESTS = 32
STEPS_AHEAD = 200


class Limits(NamedTuple):
    """The solver's options as numbers. Compiled code takes them as arguments."""

    rtol: Number
    atol: Number
    max_steps: Number
    max_step: Number
    # A run counts as stiff where its step times its fastest rate exceeds this.
    stiff_product: Number


class Controller(NamedTuple):
    """A PI controller (Hairer and Wanner, Solving ODEs II, IV.2), for errors scaled to 1:

    new step = step * clip(safety * error^-now * previous error^before, shrink, grow)
    """

    safety: float
    now: float
    before: float = 0.0
    shrink: float = 0.2
    grow: float = 10.0

    def factor(self, xp: Arithmetic, error: Number, history: Number = 0.0) -> tuple[Number, Number]:
        """What to multiply the step by, and the next `history`, should the step be accepted.

        `error` is a square, and NaN counts as huge. `history` is the logarithm of the last one.
        """
        if not self.now:
            return xp.where(error <= 1.0, self.grow, self.shrink), history
        log = xp.rough_log2(xp.larger(xp.smaller(error, 1e30), 1e-30))
        growth = log * (-self.now / 2) + (history * (self.before / 2) + math.log2(self.safety))
        growth = xp.larger(xp.smaller(growth, math.log2(self.grow)), math.log2(self.shrink))
        return xp.rough_exp2(growth), xp.larger(log, -26.0)


class StepControl:
    """The control of a run whose state is `blocks` vectors of like units, end to end.

    The first block is the solution and the others are its sensitivities. `relative` lists the
    states of a block that keep their relative accuracy far below `atol`.
    """

    def __init__(self, xp: Arithmetic, limits: Limits, blocks: int, relative: np.ndarray) -> None:
        self.xp, self.limits, self._blocks, self._relative = xp, limits, blocks, relative

    def weights(self, t: Number, h: Number, before: Number, after: Number) -> Number:
        """1 / (atol + rtol |y|) for each state, over a step from `before` to `after`."""
        xp, (rtol, atol, *_) = self.xp, self.limits
        sizes = xp.larger(abs(before), abs(after))
        sizes = sizes.reshape(self._blocks, -1, *sizes.shape[1:])
        # A sensitivity that passes through 0 is judged by the size of its state.
        sizes, floors = xp.larger(sizes, sizes[0]) if self._blocks > 1 else sizes, atol
        if len(self._relative):
            y = abs(before[: sizes.shape[1]])
            listed = np.isin(range(len(y)), self._relative).reshape(-1, *(1,) * (y.ndim - 1))
            applies = xp.less(0.0, y) & (h > abs(t) * _SUDDEN) & listed
            floors = y * (rtol * _TROUGH_TOLERANCE) + float(xp.precision.tiny) ** 0.94
            floors = xp.where(applies, xp.smaller(floors, atol), atol)
            if self._blocks > 1:
                is_dying = xp.less(y, atol) & (h < abs(t) * _EXTINCTION) & listed
                is_derivative = (np.arange(self._blocks) > 0).reshape(-1, *(1,) * y.ndim)
                floors = xp.where(is_dying & is_derivative, 1e20, floors)
        return xp.rough_inverse(sizes * rtol + floors).reshape(after.shape)

    def first_step(
        self,
        span: tuple[Number, Number],
        known: Number,
        y: Number,
        slope: Number,
        field: Callable[[Number, Number], Number] | None = None,
    ) -> Number:
        """The `known` step if that is positive, or else a guess for a run over `span`.

        With the `field`, the guess is Hairer, Norsett and Wanner's (Solving ODEs I, II.4). Without,
        it is their cautious first part alone, for where a second copy of the field costs more to
        compile than the steps that it saves.
        """
        xp, (t, stop) = self.xp, span
        length, weights = stop - t, self.weights(t, known, y, y)
        size, speed = squares(y * weights), squares(slope * weights)
        guess = xp.sqrt((size + 1.0) / speed) * 0.01
        guess = trial = xp.smaller(guess, length * (0.01 if field else 0.001))
        if field:
            change = (field(t + trial, y + slope * trial) - slope) * weights
            # The fastest rate seen, and the fifth derivative that it implies.
            least = 1.0 / (trial * trial)
            rate = xp.larger(squares(change) / (speed + least), 1e-4) * least
            log = xp.rough_log2(speed + least) + xp.rough_log2(rate) * 4.0
            guess = xp.rough_exp2(log * -0.1 + 0.5)
            guess = xp.smaller(xp.larger(guess, trial * 1e-3), trial * 100.0)
        # After a segment of almost no length, the step must still move the time.
        shortest = abs(t) * (16 * float(xp.precision.eps)) + length * 1e-20
        h = xp.larger(xp.where(known > 0.0, known, guess), shortest)
        return xp.smaller(h, self.limits.max_step)

    def longest_step(self, coefficient: Number, power: int, weights: Number) -> Number:
        """The longest step h at which `coefficient * h^power` is well within the tolerance."""
        # The least square stands for any that has underflowed.
        log = self.xp.rough_log2(squares(coefficient * weights) + 1e-300)
        return self.xp.rough_exp2(log * (-0.5 / power) + math.log2(_TERM_SHARE) / power)

    def attempt(self, span: tuple[Number, Number], h: Number) -> tuple[Number, Number]:
        """The step to try, and whether it is the last: one that almost ends `span` is stretched."""
        left = span[1] - span[0]
        is_last = h * 1.01 >= left
        return self.xp.where(is_last, left, h), is_last

    def failure(
        self,
        span: tuple[Number, Number],
        h: Number,
        error: Number,
        steps: Number,
        otherwise: Number,
    ) -> Number:
        """The status of a run whose next step is `h`, or `otherwise` if it can go on."""
        xp = self.xp
        why = xp.where(error < math.inf, float(Status.STEP_TOO_SMALL), float(Status.NOT_FINITE))
        limited = xp.where(steps >= self.limits.max_steps, float(Status.STEP_LIMIT), otherwise)
        return xp.where(self.is_stuck(span, h), why, limited)

    def is_stuck(self, span: tuple[Number, Number], h: Number) -> Number:
        """Whether a step `h` is too short to move the time."""
        t, stop = span
        return ~(h > abs(t) * (2 * float(self.xp.precision.eps)) + abs(stop) * 1e-40)

    def is_stiff(self, rise: Number, run: Number, product: float | None = None) -> Number:
        """Hairer and Wanner's test (Solving ODEs II, IV.2), from two stages at one time.

        `rise` is the squared distance between their slopes, times the step squared, and `run` that
        between their states. The ratio estimates the square of the step times the fastest rate.
        """
        limit = self.limits.stiff_product if product is None else product
        return rise > run * (limit * limit)


def squares(vector: Number) -> Number:
    """The sum of squares over the first axis."""
    if vector.dtype == object:
        return sum(map(total, vector * vector))
    return (vector * vector).sum(axis=0)
