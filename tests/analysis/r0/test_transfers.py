"""Ageing and migration written as a matrix, against next-generation matrices made with NumPy."""

import numpy as np
import pytest

import sweep
from sweep.model import Flat
from sweep.system.node_values import NodeValues
from sweep.system.stoichiometry import Stoichiometry

pytestmark = pytest.mark.filterwarnings("ignore:R0 is for:sweep.SweepWarning")

BETA, EYE = np.array([0.5, 0.1, 0.25]), np.eye(3)
# The first column adds up to 0 only but for rounding.
MOVES = np.array([[-0.3, 0.2, 0], [0.1, -0.3, 0.1], [0.2, 0.1, -0.1]])
AGEING = np.array([[-0.2, 0, 0], [0.2, -0.1, 0], [0, 0.1, 0]])


def radius(new, transitions):
    return max(abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))))


def patches(matrix, moves=lambda p, x: p.d * (p.M @ x)):
    def equations(t, y, p):
        new = p.beta * y.S * y.I / 400
        return {
            "S": moves(p, y.S) - new,
            "I": moves(p, y.I) + new - 0.2 * y.I,
            "R": moves(p, y.R) + 0.2 * y.I,
        }

    initial = {"S": [300, 300, 300], "I": [0, 2, 0], "R": [0, 0, 0]}
    values = {"beta": BETA, "d": 0.5, "M": matrix}
    return sweep.Model(equations, initial=initial, parameters=values, infected=["I"])


@pytest.mark.parametrize(
    ("matrix", "moves"),
    [
        (MOVES, lambda p, x: p.d * (p.M @ x)),
        (-MOVES, lambda p, x: -p.d * (p.M @ x)),
        (MOVES.T, lambda p, x: x @ (p.d * p.M)),
        (MOVES * (1 - EYE), lambda p, x: p.d * (p.M @ x - p.M.sum(axis=0) * x)),
    ],
    ids=["generator", "Laplacian", "by rows", "less the sums"],
)
def test_migration_in_a_closed_population(matrix, moves):
    free = np.linalg.solve([*MOVES[:2], np.ones(3)], [0, 0, 902])
    expected = radius(np.diag(BETA * free / 400), 0.2 * EYE - 0.5 * MOVES)
    assert sweep.r0(patches(matrix, moves)) == pytest.approx(expected, rel=1e-9)


def test_ageing_of_the_infected(swept):
    def equations(t, y, p):
        new = y.S * (p.C @ y.I)
        return {
            "S": np.array([1.0, 0, 0]) - new - 0.02 * y.S + p.A @ y.S,
            "E": new - 0.52 * y.E + p.A @ y.E,
            "I": 0.5 * y.E - 0.3 * y.I + p.A @ y.I,
        }

    contacts = 0.01 + np.diag(BETA)
    initial = {"S": np.ones(3), "E": np.zeros(3), "I": np.ones(3)}
    values = {"A": AGEING, "C": contacts}
    model = sweep.Model(equations, initial=initial, parameters=values, infected=["E", "I"])

    def expected(ageing):
        free = np.linalg.solve(0.02 * EYE - ageing, [1, 0, 0])
        stays = (0.52 * EYE - ageing) @ (0.3 * EYE - ageing) / 0.5
        return radius(free[:, None] * contacts, stays)

    # An entry that is 0 may still be swept.
    found = swept(model, **{"A[2,2]": [0, -0.1]}).overall
    assert found == pytest.approx([expected(AGEING - np.diag([0, 0, x])) for x in (0, 0.1)])
    with pytest.raises(sweep.SweepError, match=r"unclear .* A\[0,2\]"):
        sweep.r0(model.with_values({"A[0,2]": 0.1}))


def test_a_population_that_a_matrix_empties_has_no_r0():
    with pytest.raises(sweep.SweepError, match="No disease-free steady state"):
        sweep.r0(patches(AGEING - 0.1 * EYE))


def test_each_entry_is_a_flow_and_the_rest_of_the_diagonal_an_outflow():
    flat = Flat(patches(MOVES - np.diag([0, 0.4, 0])))
    found = Stoichiometry.of(flat)
    values = NodeValues(found.nodes, 0.0, flat.y0, flat.p)
    rates = {found.name(flow): values([flow.rate])[0] for flow in found.flows}
    assert not found.doubts and rates["S[0] ->"] == 0
    assert [rates["S[0] -> S[2]"], rates["S[1] ->"]] == pytest.approx([30, 60])
