"""SEIR in three age groups that mix through a contact matrix. The values are illustrative."""

from typing import Any

import sweep


def infection(y: Any, p: Any) -> Any:
    return p.beta * y.S * (p.C @ (y.I / p.N))


def equations(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return {
        "S": -infection(y, p),
        "E": infection(y, p) - p.sigma * y.E,
        "I": p.sigma * y.E - p.gamma * y.I,
        "R": p.gamma * y.I,
    }


model = sweep.Model(
    equations,
    initial={"S": "N - I(0)", "E": [0, 0, 0], "I": [0, 10, 0], "R": [0, 0, 0]},
    parameters={
        "beta": 0.03,
        "sigma": 1 / 3,
        "gamma": 1 / 5,
        # Children, adults and the old.
        "N": [200_000, 600_000, 200_000],
        # C[i, j]: the people of group j whom one person of group i meets in a day.
        "C": [[10, 6, 1], [2, 9, 1], [1, 3, 3]],
    },
    infected=["E", "I"],
    new_infections=lambda t, y, p: {"E": infection(y, p)},
    dims={"S": "age", "E": "age", "I": "age", "R": "age", "N": "age", "C": ("age", "contact")},
    time=365,
    time_unit="day",
    name="age-seir",
    description="SEIR in three age groups that mix through a contact matrix.",
    units={"S": "people", "E": "people", "I": "people", "R": "people"},
    descriptions={"beta": "chance of infection in one contact", "C": "contacts a day"},
)
