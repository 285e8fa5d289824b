"""The equations of an equilibrium in relative terms, so that the units of states do not matter."""

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, rate_of, term_sizes
from sweep.analysis.equilibria.totals import held
from sweep.numerics.newton import RelativeEquations, positive_roots

# The most entries of Jacobians that are in memory at once.
_MOST_ENTRIES = 2**21


def relative_equations(
    dynamics: Dynamics, totals: np.ndarray, states: np.ndarray
) -> RelativeEquations:
    """Counters and absent states are held where they are, and `totals` are as at the start."""
    local = held(dynamics, states, totals)
    present = states > 0
    jacobian = np.where(present[..., None] & present[..., None, :], local.jacobian, 0.0)
    terms = jacobian * states[..., None, :]
    rates = np.where(dynamics.in_core, local.rates, 0.0)
    gross = term_sizes(terms, rates, local.gross)
    matrix, diagonal = terms / gross[..., None], np.arange(dynamics.size)
    matrix[..., diagonal, diagonal] -= ~present
    return RelativeEquations(rates / gross, matrix, rate_of(jacobian)[..., None] * states / gross)


def solve(
    dynamics: Dynamics, totals: np.ndarray, starts: np.ndarray, flowing: np.ndarray | bool = False
) -> np.ndarray:
    """The non-negative equilibria that `starts` lead to, as `positive_roots` finds them."""

    def equations(states: np.ndarray) -> RelativeEquations:
        return relative_equations(dynamics, totals, states)

    starts, least = starts * dynamics.in_core, 1e-40 * dynamics.typical()
    flowing, step = np.broadcast_to(flowing, len(starts)), _MOST_ENTRIES // dynamics.size**2 or 1
    batches = [slice(first, first + step) for first in range(0, len(starts), step)]
    states = np.vstack([positive_roots(equations, starts[k], flowing[k], least) for k in batches])
    drift = np.abs((states - dynamics.start) @ totals.T)
    return states[(drift <= 1e-9 * (states @ np.abs(totals.T))).all(axis=1)]
