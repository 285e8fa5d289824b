"""Co-infection with malaria and typhoid (Hamidah, Fatmawati and Purwati 2017).

In `X_ab`, a is the typhoid state (S, I, C, R) and b is the malaria state (S, I, R).
"""

from sweep.arrays import Scalar
from sweep.model import Model
from sweep.model.layout import Values
from sweep.models._table import tabulated

CITATION = (
    "Hamidah, Fatmawati and Purwati (2017). "
    "Analisis Model Matematika Penyebaran Koinfeksi Malaria-Tifus."
)
PEOPLE = {
    "X_SS": (700, "people", "susceptible to both"),
    "X_SI": (80, "people", "susceptible to typhoid, infected with malaria"),
    "X_SR": (80, "people", "susceptible to typhoid, recovered from malaria"),
    "X_IS": (100, "people", "infected with typhoid, susceptible to malaria"),
    "X_II": (100, "people", "infected with both"),
    "X_IR": (180, "people", "infected with typhoid, recovered from malaria"),
    "X_CS": (80, "people", "typhoid carriers, susceptible to malaria"),
    "X_CI": (180, "people", "typhoid carriers, infected with malaria"),
    "X_CR": (160, "people", "typhoid carriers, recovered from malaria"),
    "X_RS": (100, "people", "recovered from typhoid, susceptible to malaria"),
    "X_RI": (90, "people", "recovered from typhoid, infected with malaria"),
    "X_RR": (150, "people", "recovered from both"),
}
STATES = PEOPLE | {
    "S_m": (800, "mosquitoes", "susceptible mosquitoes"),
    "I_m": (200, "mosquitoes", "infected mosquitoes"),
    "B": (20000, "bacteria", "bacteria in the environment"),
}
PARAMETERS = {
    "Lambda_h": (467, "people/day", "recruitment of people"),
    "Lambda_m": (442113, "mosquitoes/day", "recruitment of mosquitoes"),
    "alpha1": (0.000408, "", "chance that a bite infects the mosquito"),
    "alpha2": (0.15096, "", "chance that a bite infects the person"),
    "b_m": (12, "1/day", "biting rate"),
    "mu_h": (0.00004, "1/day", "natural death rate of people"),
    "mu_m": (0.033, "1/day", "death rate of mosquitoes"),
    "alpha_h": (0.038, "1/day", "recovery rate from malaria"),
    "omega": (0.0019, "1/day", "death rate from malaria"),
    "lambda": (0.002, "1/day", "death rate from typhoid"),
    "eta": (0.0357, "1/day", "recovery rate from typhoid"),
    "alpha_t": (0.04, "1/day", "rate of becoming a typhoid carrier"),
    "gamma": (0.000315, "1/day", "recovery rate of carriers"),
    "beta": (1.917e-5, "1/(bacterium day)", "transmission rate of typhoid"),
    "p_i": (10, "bacteria/(person day)", "shedding by the infected"),
    "p_c": (1, "bacteria/(person day)", "shedding by carriers"),
    "mu_b": (0.0345, "1/day", "death rate of bacteria"),
    "r": (0.014, "1/day", "growth rate of bacteria"),
    "kappa": (700000, "bacteria", "carrying capacity for bacteria"),
    "psi": (1.5, "", "factor on catching typhoid while ill with malaria"),
    "theta": (0.5, "", "factor on recovery from malaria under co-infection"),
    "sigma": (0.5, "", "factor on recovery from typhoid under co-infection"),
}
DISEASE_FREE = {
    "Lambda_h": 0.274,
    "Lambda_m": 1000,
    "mu_m": 0.1429,
    "alpha_h": 0.5,
    "beta": 1.917e-11,
}


def definitions(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    """The population, and the forces of infection: malaria m, typhoid f, on mosquitoes v."""
    N = sum(y[name] for name in PEOPLE)
    malaria = y.X_SI + y.X_II + y.X_CI + y.X_RI
    return {
        "N": N,
        "m": p.alpha2 * p.b_m * y.I_m / N,
        "f": p.beta * y.B,
        "v": p.alpha1 * p.b_m * malaria / N,
    }


def growth(y: Values, p: Values) -> Scalar:
    return p.r * y.B * (1 - y.B / p.kappa)


def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    _, m, f, v = definitions(t, y, p).values()
    mu_h, omega, lambda_, alpha_h, alpha_t = p.mu_h, p.omega, p.lambda_, p.alpha_h, p.alpha_t
    # Co-infection slows recovery from either disease.
    alpha_co, eta_co, gamma_co = p.theta * alpha_h, p.sigma * p.eta, p.sigma * p.gamma
    co_infection = m * y.X_IS + p.psi * f * y.X_SI
    shedding = p.p_i * (y.X_IS + y.X_II + y.X_IR) + p.p_c * (y.X_CS + y.X_CI + y.X_CR)
    return {
        "X_SS": p.Lambda_h - (f + m + mu_h) * y.X_SS,
        "X_SI": m * y.X_SS - (mu_h + alpha_h + omega + p.psi * f) * y.X_SI,
        "X_SR": alpha_h * y.X_SI - (mu_h + f) * y.X_SR,
        "X_IS": f * y.X_SS - (m + mu_h + lambda_ + p.eta + alpha_t) * y.X_IS,
        "X_II": co_infection - (mu_h + lambda_ + omega + alpha_t + alpha_co + eta_co) * y.X_II,
        "X_IR": alpha_co * y.X_II + f * y.X_SR - (mu_h + lambda_ + alpha_t + p.eta) * y.X_IR,
        "X_CS": alpha_t * y.X_IS - (m + mu_h + p.gamma) * y.X_CS,
        "X_CI": m * y.X_CS + alpha_t * y.X_II - (mu_h + omega + alpha_co + gamma_co) * y.X_CI,
        "X_CR": alpha_co * y.X_CI + alpha_t * y.X_IR - (mu_h + p.gamma) * y.X_CR,
        "X_RS": p.gamma * y.X_CS + p.eta * y.X_IS - (m + mu_h) * y.X_RS,
        "X_RI": m * y.X_RS + gamma_co * y.X_CI + eta_co * y.X_II - (mu_h + omega + alpha_h) * y.X_RI,  # noqa: E501
        "X_RR": alpha_h * y.X_RI + p.gamma * y.X_CR + p.eta * y.X_IR - mu_h * y.X_RR,
        "S_m": p.Lambda_m - (v + p.mu_m) * y.S_m,
        "I_m": v * y.S_m - p.mu_m * y.I_m,
        "B": growth(y, p) + shedding - p.mu_b * y.B,
    }  # fmt: skip


def new_infections(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    # As in the paper, the growth of bacteria is new infection and shedding is a transition.
    _, m, f, v = definitions(t, y, p).values()
    return {
        "X_SI": m * y.X_SS,
        "X_IS": f * y.X_SS,
        "X_II": m * y.X_IS + p.psi * f * y.X_SI,
        "X_IR": f * y.X_SR,
        "X_CI": m * y.X_CS,
        "X_RI": m * y.X_RS,
        "I_m": v * y.S_m,
        "B": growth(y, p),
    }


model = Model(
    equations,
    **tabulated(STATES, PARAMETERS),
    infected={
        "malaria": ["X_SI", "X_II", "X_CI", "X_RI", "I_m"],
        "typhoid": ["X_IS", "X_II", "X_IR", "X_CS", "X_CI", "X_CR", "B"],
    },
    new_infections=new_infections,
    definitions=definitions,
    presets={
        "endemic": {name: PARAMETERS[name][0] for name in DISEASE_FREE},
        "disease-free": DISEASE_FREE,
    },
    time=100,
    time_unit="day",
    name="malaria-typhoid",
    description="Co-infection with malaria and typhoid, with mosquitoes and bacteria.",
    citation=CITATION,
)
