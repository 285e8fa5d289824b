"""Diarrhoea with treatment (Astuti, Yulida and Thresye)."""

from sweep.arrays import Scalar
from sweep.model import Model
from sweep.model.layout import Values
from sweep.models._table import tabulated

CITATION = (
    "Astuti, Yulida and Thresye. "
    "Model Matematika Penyebaran Penyakit Diare dengan Adanya Treatment."
)
STATES = {
    "S": (100, "people", "susceptible"),
    "I": (10, "people", "infected"),
    "T": (5, "people", "under treatment"),
    "R": (10, "people", "recovered"),
}
# The paper names no unit of time.
PARAMETERS = {
    "Lambda": (15, "people/time", "recruitment"),
    "mu": (0.09, "1/time", "natural death rate"),
    "beta": (0.03, "1/(person time)", "transmission rate"),
    "gamma": (0.89, "1/time", "rate of leaving the infected class"),
    "p": (0.2, "", "share of the infected who are treated"),
    "sigma": (0.2, "1/time", "recovery rate under treatment"),
}
COLUMNS = ("Lambda", "beta", "gamma", "p", "sigma", "S(0)", "I(0)", "T(0)", "R(0)")
PRESETS = {
    "endemic": (15, 0.03, 0.89, 0.2, 0.2, 100, 10, 5, 10),
    "disease-free": (5, 0.012, 0.89, 0.2, 0.11, 120, 5, 4, 10),
    "untreated": (15, 0.03, 0.178, 0, 0.2, 100, 10, 0, 10),
}


def incidence(y: Values, p: Values) -> Scalar:
    return p.beta * y.S * y.I


def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    return {
        "S": p.Lambda - p.mu * y.S - incidence(y, p),
        "I": incidence(y, p) - (p.mu + p.gamma) * y.I,
        "T": p.p * p.gamma * y.I - (p.mu + p.sigma) * y.T,
        "R": (1 - p.p) * p.gamma * y.I + p.sigma * y.T - p.mu * y.R,
    }


model = Model(
    equations,
    **tabulated(STATES, PARAMETERS),
    infected=["I", "T"],
    new_infections=lambda t, y, p: {"I": incidence(y, p)},
    definitions=lambda t, y, p: {"N": y.S + y.I + y.T + y.R, "incidence": incidence(y, p)},
    presets={name: dict(zip(COLUMNS, row, strict=True)) for name, row in PRESETS.items()},
    time=100,
    name="diarrhoea",
    description="Diarrhoea with treatment.",
    citation=CITATION,
)
