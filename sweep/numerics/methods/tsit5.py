"""Tsit5, Tsitouras's explicit Runge-Kutta pair of orders 5(4) (Comput. Math. Appl. 62, 2011).

    k[i + 1] = f(t + TIMES[i] h, y + h sum_j STAGES[i][j] k[j]),    error = h sum_j ERROR[j] k[j]

The last stage is at the new state, so its slope is the first stage of the next step. A test holds
the coefficients against diffrax's, which would take half a second to import.
"""

import numpy as np

from sweep.compiler import Node
from sweep.numerics.methods.base import Length, RightSide, Step, combine
from sweep.numerics.step_control import Controller

TIMES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ),
    (
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ),
)
ERROR = (
    0.001780011052225777,
    0.0008164344596567469,
    -0.007880878010261995,
    0.1447110071732629,
    -0.5823571654525552,
    0.45808210592918697,
    -1 / 66,
)
# The last two stages are at one time, and their states differ by this sum of slopes.
LAST_GAP = tuple(np.subtract(STAGES[5], (*STAGES[4], 0.0)))

# Each stage's weight within the step is a quartic, given here by its factors.
_FACTORS = (
    (
        -1.0530884977290216,
        [1, -1.3299890189751412, 0],
        [1, -1.4364028541716351, 0.7139816917074209],
    ),
    (0.1017, [1, 0, 0], [1, -2.1966568338249754, 1.2949852507374631]),
    (2.490627285651253, [1, 0, 0], [1, -2.3853564547206166, 1.5780346820809249]),
    (-16.548102889244903, [1, -1.2171292729553324, 0], [1, -0.6162040603780009, 0]),
    (47.37952196281928, [1, -1.2030712083723626, 0], [1, -0.6580472926535474, 0]),
    (-34.87065786149661, [1, -1.2, 0], [1, -2 / 3, 0]),
    (2.5, [1, -1, 0], [1, -0.6, 0]),
)
# Rows for the powers 2, 3 and 4; the first power is just the first stage.
INTERPOLANT = np.array([c * np.convolve(a, b)[2::-1] for c, a, b in _FACTORS]).T


class Tsit5:
    """A `Method`."""

    controller = Controller(safety=0.8, now=0.17, before=0.04)
    is_explicit, chooses_step = True, False

    def carried(self, field: RightSide, t: Node, y: np.ndarray) -> np.ndarray:
        return field(t, y)

    def step(
        self,
        field: RightSide,
        t: Node,
        y: np.ndarray,
        length: Length,
        carried: np.ndarray,
        dense: bool,
    ) -> Step:
        h, stages, state = length(None), [carried], y
        for time, weights in zip(TIMES, STAGES, strict=True):
            # Taking out the first weight saves a multiplication for each state.
            total = combine([weight / weights[0] for weight in weights], stages)
            before, state = state, y + total * (h * weights[0])
            stages.append(field(t + h * time, state))
        error = combine([weight / ERROR[0] for weight in ERROR], stages)
        higher = [combine(weights, stages) * h for weights in INTERPOLANT]
        gaps = stages[-1] - stages[-2], state - before
        return Step(h, state, error, h * ERROR[0], [y, carried * h, *higher], stages[-1], gaps)
