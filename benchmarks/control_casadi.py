"""The seven typhoid strategies by CasADi and IPOPT, as a script with no use of `sweep`.

`python -m benchmarks.control_casadi INTERVALS` prints the seven objectives.
"""

import itertools
import sys
from collections.abc import Callable

import casadi
import numpy as np

START = [9000.0, 150.0, 200.0, 50.0, 600.0, 3000.0]
UPPER = np.array([0.9, 1.0, 1.0])
END = 10.0
SUBSETS = [s for size in (1, 2, 3) for s in itertools.combinations(range(3), size)]


def rates(x: casadi.SX, u: casadi.SX) -> casadi.SX:
    """The model's six rates, and the running cost."""
    S, Ic, I, C, R, B = casadi.vertsplit(x[:6])
    u1, u2, u3 = casadi.vertsplit(u)
    mu, infections = 0.0012, (1 - u1) * 0.9 * B / (50000 + B) * S
    return casadi.vertcat(
        12 + 0.03 * R - infections - mu * S,
        0.3 * infections - (0.5 + u2 + 0.3 + mu) * Ic,
        0.7 * infections + (0.5 + u2) * Ic - (0.7 + u3 + (1 - u3) * 0.03 + 0.01 + mu) * I,
        (1 - u3) * 0.03 * I - (0.08 + mu) * C,
        0.3 * Ic + (0.7 + u3) * I + 0.08 * C - (0.03 + mu) * R,
        5 * Ic + 10 * I + C - B,
        Ic + I + C + (1000 * u1**2 + 500 * u2**2 + 500 * u3**2) / 2,
    )


def build(intervals: int, *, expand: bool, tolerance: float = 1e-4) -> Callable[[], list[float]]:
    """Multiple shooting with RK4 and piecewise linear controls. One solver serves all strategies.

    `expand` makes the solver slower to build and faster to run.
    """
    x, u0, u1 = casadi.SX.sym("x", 6), casadi.SX.sym("u0", 3), casadi.SX.sym("u1", 3)
    h, z = END / intervals, casadi.vertcat(x * START, 0)
    k1 = rates(z, u0)
    k2 = rates(z + h / 2 * k1, (u0 + u1) / 2)
    k3 = rates(z + h / 2 * k2, (u0 + u1) / 2)
    k4 = rates(z + h * k3, u1)
    z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    # The states are in units of their first values, which saves IPOPT iterations.
    step = casadi.Function("step", [x, u0, u1], [z[:6] / START, z[6]], {"cse": True})
    nodes = casadi.MX.sym("nodes", 9, intervals + 1)
    states, controls = nodes[:6, :], nodes[6:, :]
    ends, costs = step.map(intervals)(states[:, :-1], controls[:, :-1], controls[:, 1:])
    problem = {"x": nodes[:], "f": casadi.sum2(costs), "g": (ends - states[:, 1:])[:]}
    ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "mu_strategy": "adaptive"}
    solver = casadi.nlpsol(
        "solver", "ipopt", problem, {"expand": expand, "print_time": False, "ipopt": ipopt}
    )
    simulate = step.mapaccum(intervals)

    def solve(subset: tuple[int, ...]) -> float:
        lower = np.tile([-np.inf] * 6 + [0.0] * 3, (intervals + 1, 1))
        upper = np.tile([np.inf] * 6 + [*UPPER * np.isin(range(3), subset)], (intervals + 1, 1))
        lower[0, :6] = upper[0, :6] = 1.0
        # IPOPT starts from the run under controls at half their bounds.
        half = upper[0, 6:] / 2
        run = np.vstack([np.ones(6), simulate(np.ones(6), half, half)[0].full().T])
        guess = np.hstack([run, np.tile(half, (intervals + 1, 1))]).ravel()
        found = solver(x0=guess, lbx=lower.ravel(), ubx=upper.ravel(), lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return lambda: [solve(subset) for subset in SUBSETS]


if __name__ == "__main__":
    print(*build(int(sys.argv[1]), expand=False)())
