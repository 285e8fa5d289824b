"""Step-size control and the test for stiffness, which both engines share."""

from typing import NamedTuple


class Controller(NamedTuple):
    """The step grows by `safety * error^-now * last_error^before`, within `SHRINK` and `GROW`."""

    safety: float
    now: float
    before: float


EXPLICIT = Controller(0.9, 0.17, 0.04)
STIFF = Controller(0.9, 0.2, 0.0)
SHRINK, GROW = 0.2, 10.0

# A run is stiff once its step times its fastest rate stays near Tsit5's limit of stability, 3.5.
STIFF_PRODUCT = 2.0
STIFF_TESTS = 3
# It is tested this often, and only while enough steps lie ahead to repay a change of method.
STEPS_BETWEEN_TESTS = 8
STEPS_AHEAD = 100
