"""Typhoid fever with treatment (Indrawati et al. 2024)."""

from sweep.arrays import Scalar
from sweep.model import Model
from sweep.model.layout import Values
from sweep.models._table import tabulated

CITATION = (
    "Indrawati, Sani, Djafar, Somayasa, Budiman and Arman (2024). "
    "Analisis Model Matematika SITR pada Penyebaran Penyakit Demam Tifoid."
)
STATES = {
    "S": (0.45, "fraction", "susceptible"),
    "I": (0.32, "fraction", "infected"),
    "T": (0.13, "fraction", "under treatment"),
    "R": (0.1, "fraction", "recovered"),
}
PARAMETERS = {
    "mu": (0.0004, "1/day", "birth and natural death rate"),
    "beta": (0.023, "1/day", "transmission rate"),
    "alpha": (0.006, "1/day", "death rate from typhoid"),
    "gamma": (0.01, "1/day", "treatment rate"),
    "delta": (0.008, "1/day", "recovery rate"),
}
PRESETS = {
    "endemic": {"mu": 0.0004, "beta": 0.023},
    "disease-free": {"mu": 0.00004, "beta": 0.002},
    "threshold": {"mu": 0.00004, "beta": 0.01604},
}


def incidence(y: Values, p: Values) -> Scalar:
    return p.beta * y.S * y.I


def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    # The paper calls the population constant, yet alpha and -delta*R drain it. Its eigenvalues
    # follow from these equations, so they stay as printed.
    return {
        "S": p.mu - incidence(y, p) - p.mu * y.S,
        "I": incidence(y, p) - (p.alpha + p.mu + p.gamma) * y.I,
        "T": p.gamma * y.I - (p.delta + p.alpha + p.mu) * y.T,
        "R": p.delta * y.T - (p.delta + p.mu) * y.R,
    }


model = Model(
    equations,
    **tabulated(STATES, PARAMETERS),
    infected=["I", "T"],
    new_infections=lambda t, y, p: {"I": incidence(y, p)},
    definitions=lambda t, y, p: {"N": y.S + y.I + y.T + y.R, "incidence": incidence(y, p)},
    presets=PRESETS,
    time=200,
    time_unit="day",
    name="typhoid-sitr",
    description="Typhoid fever with treatment, in fractions of the population.",
    citation=CITATION,
)
