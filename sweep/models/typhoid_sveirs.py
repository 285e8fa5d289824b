"""Typhoid fever with vaccination and saturated incidence (Julkarnain and Widodo 2021)."""

from sweep.arrays import Scalar
from sweep.model import Model
from sweep.model.layout import Values
from sweep.models._table import tabulated

CITATION = (
    "Julkarnain and Widodo (2021). "
    "Model Matematika Penyebaran Penyakit Tipes dengan Saturated Incidence Rate."
)
STATES = {
    "S": (50, "thousand people", "susceptible"),
    "V": (40, "thousand people", "vaccinated"),
    "E": (20, "thousand people", "carriers without symptoms"),
    "I": (10, "thousand people", "infected with symptoms"),
    "R": (20, "thousand people", "recovered"),
}
PARAMETERS = {
    "Lambda": (1000, "thousand people/year", "recruitment"),
    "omega1": (0.1, "1/year", "loss of immunity from vaccination"),
    "omega2": (0.3, "1/year", "loss of immunity from recovery"),
    "eta": (0.15, "1/year", "recovery rate"),
    "theta": (0.6, "1/year", "vaccination rate"),
    "beta": (0.02, "1/(thousand people year)", "transmission rate"),
    "p": (0.5, "", "share of new infections without symptoms"),
    "K": (0.4, "", "level of education about typhoid"),
    "alpha": (0.04, "1/year", "onset of symptoms"),
    "mu": (0.142, "1/year", "natural death rate"),
    "d1": (0.01, "1/year", "death rate from typhoid without symptoms"),
    "d2": (0.012, "1/year", "death rate from typhoid with symptoms"),
    "tau": (0.6, "1/thousand people", "saturation of the incidence"),
}
PRESETS = {
    "endemic": {"Lambda": 1000, "tau": 0.6},
    "disease-free": {"Lambda": 20, "tau": 0.6},
    "unsaturated": {"Lambda": 20, "tau": 0.0},
}


def incidence(y: Values, p: Values) -> Scalar:
    return (1 - p.K) * p.beta * y.S * y.I / (1 + p.tau * y.I)


def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    n = incidence(y, p)
    onset = p.alpha * (1 - p.K) * y.E
    return {
        "S": p.Lambda + p.omega1 * y.V + p.omega2 * y.R - (p.mu + p.theta) * y.S - n,
        "V": p.theta * y.S - (p.mu + p.omega1) * y.V,
        "E": p.p * n - onset - (p.mu + p.d1) * y.E,
        "I": (1 - p.p) * n + onset - (p.eta + p.mu + p.d2) * y.I,
        "R": p.eta * y.I - (p.mu + p.omega2) * y.R,
    }


def new_infections(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    return {"E": p.p * incidence(y, p), "I": (1 - p.p) * incidence(y, p)}


model = Model(
    equations,
    **tabulated(STATES, PARAMETERS),
    infected=["E", "I"],
    new_infections=new_infections,
    definitions=lambda t, y, p: {"N": y.S + y.V + y.E + y.I + y.R, "incidence": incidence(y, p)},
    presets=PRESETS,
    time=100,
    time_unit="year",
    name="typhoid-sveirs",
    description=(
        "Typhoid fever with vaccination, waning immunity and saturated incidence. "
        "The equations are rebuilt from the paper's prose, and give its R0."
    ),
    citation=CITATION,
)
