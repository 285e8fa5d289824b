"""Step-size control and the test for stiffness, which both engines share."""

from typing import NamedTuple

import numpy as np

from sweep.engines.options import Solver


class Controller(NamedTuple):
    """The step grows by `safety * error^-now * last_error^before`, within `SHRINK` and `GROW`."""

    safety: float
    now: float
    before: float


EXPLICIT = Controller(0.8, 0.17, 0.04)
STIFF = Controller(0.9, 0.2, 0.0)
SHRINK, GROW = 0.2, 10.0

# The error allowed in a faint state, in units of `rtol` times its size. It is waived for a
# state that is 0, and for a step this small beside the time: both mean a sudden inflow.
FAINT, BRIEF = 10.0, 1e-9

# A stiff method can end a long step well, yet be far off within it. So where the interpolant is
# used, its residual this far into the step is turned into an error, and controlled too.
PROBE = 0.3

# A run is stiff once it fails this many tests in a row.
STIFF_TESTS = 3
# It is tested this often, and only while enough steps lie ahead to repay a change of method.
STEPS_BETWEEN_TESTS = 32
STEPS_AHEAD = 200
# A step of diffrax's Kvaerno4 costs some thirty of Tsit5's, where one of Rodas5P costs three.
STEPS_AHEAD_FOR_KVAERNO = 20_000


def limits(solver: Solver) -> np.ndarray:
    """rtol, atol, the most steps, the longest step, and the step times rate that is stiff."""
    # Tsit5 is stable up to 3.5. For a rate that it follows, the product is near 4 rtol^0.2.
    stiff = min(2.0, 32 * solver.rtol**0.2)
    return np.array([solver.rtol, solver.atol, solver.max_steps, solver.max_step or np.inf, stiff])
