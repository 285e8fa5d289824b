"""Typhoid fever with carriers and three controls (a reconstruction, after Siduppa)."""

from sweep.arrays import Scalar
from sweep.model import Model
from sweep.model.layout import Values
from sweep.models._table import tabulated

CITATION = (
    "After Siduppa. Analisis Kestabilan dan Kontrol Optimal Model Matematika Penyebaran Penyakit "
    "Demam Tifoid (thesis)."
)
STATES = {
    "S": (9000, "people", "susceptible"),
    "Ic": (150, "people", "infected without symptoms"),
    "I": (200, "people", "infected with symptoms"),
    "C": (50, "people", "chronic carriers"),
    "R": (600, "people", "recovered"),
    "B": (3000, "bacteria", "bacteria in the environment"),
}
PARAMETERS = {
    "Lambda": (12, "people/month", "recruitment"),
    "mu": (0.0012, "1/month", "natural death rate"),
    "nu": (0.9, "1/month", "rate of ingesting bacteria"),
    "K": (50000, "bacteria", "bacteria at half the greatest force of infection"),
    "rho": (0.3, "", "share of new infections without symptoms"),
    "theta": (0.5, "1/month", "onset of symptoms"),
    "phi": (0.3, "1/month", "recovery rate without symptoms"),
    "beta": (0.7, "1/month", "recovery rate with symptoms"),
    "tau": (0.03, "1/month", "rate of becoming a chronic carrier"),
    "alpha": (0.01, "1/month", "death rate from typhoid"),
    "epsilon": (0.08, "1/month", "recovery rate of carriers"),
    "delta": (0.03, "1/month", "loss of immunity"),
    "eta1": (5, "bacteria/(person month)", "shedding without symptoms"),
    "eta2": (10, "bacteria/(person month)", "shedding with symptoms"),
    "eta3": (1, "bacteria/(person month)", "shedding by carriers"),
    "mu_b": (1, "1/month", "death rate of bacteria"),
    "u1": (0, "", "health campaign"),
    "u2": (0, "", "screening"),
    "u3": (0, "", "treatment"),
}


def incidence(y: Values, p: Values) -> Scalar:
    return (1 - p.u1) * p.nu * y.B / (p.K + y.B) * y.S


def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    n = incidence(y, p)
    detection = (p.theta + p.u2) * y.Ic
    recovery = (p.beta + p.u3) * y.I
    carriage = (1 - p.u3) * p.tau * y.I
    return {
        "S": p.Lambda + p.delta * y.R - n - p.mu * y.S,
        "Ic": p.rho * n - detection - (p.phi + p.mu) * y.Ic,
        "I": (1 - p.rho) * n + detection - recovery - carriage - (p.alpha + p.mu) * y.I,
        "C": carriage - (p.epsilon + p.mu) * y.C,
        "R": p.phi * y.Ic + recovery + p.epsilon * y.C - (p.delta + p.mu) * y.R,
        "B": p.eta1 * y.Ic + p.eta2 * y.I + p.eta3 * y.C - p.mu_b * y.B,
    }


def new_infections(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    # Shedding counts as a transition.
    return {"Ic": p.rho * incidence(y, p), "I": (1 - p.rho) * incidence(y, p)}


model = Model(
    equations,
    **tabulated(STATES, PARAMETERS),
    infected=["Ic", "I", "C", "B"],
    new_infections=new_infections,
    definitions=lambda t, y, p: {"N": y.S + y.Ic + y.I + y.C + y.R, "incidence": incidence(y, p)},
    presets={"endemic": {}},
    time=10,
    time_unit="month",
    name="typhoid-carrier",
    description=(
        "Typhoid fever with carriers, bacteria in the environment and three controls. "
        "The equations are a reconstruction and the values are illustrative, not the thesis's."
    ),
    citation=CITATION,
)
