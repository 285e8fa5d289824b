"""Models of many kinds, written as papers print them, against R0 worked out by hand."""

import math

import numpy as np
import pytest

import sweep

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")


def radius(matrix):
    return max(abs(np.linalg.eigvals(matrix)))


# Equations, definitions, infected states, values, R0.
MODELS = {
    "two strains with partial cross-immunity": (
        "S = m - b1*S*(I1 + Y1) - b2*S*(I2 + Y2) - m*S; I1 = b1*S*(I1 + Y1) - (g + m)*I1;"
        "I2 = b2*S*(I2 + Y2) - (g + m)*I2; R1 = g*I1 - s*b2*R1*(I2 + Y2) - m*R1;"
        "R2 = g*I2 - s*b1*R2*(I1 + Y1) - m*R2; Y1 = s*b1*R2*(I1 + Y1) - (g + m)*Y1;"
        "Y2 = s*b2*R1*(I2 + Y2) - (g + m)*Y2; R = g*(Y1 + Y2) - m*R",
        "", "I1 I2 Y1 Y2", "m=0.02 b1=0.5 b2=0.7 g=0.18 s=0.4 S=0.98 I1=0.01 I2=0.01",
        3.5,
    ),
    "Ross and Macdonald with incubation": (
        "x = m*a*b*z*(1 - x) - r*x; y = a*c*x*(1 - y - z) - (k + g)*y; z = k*y - g*z",
        "", "x y z", "m=10 a=0.3 b=0.5 c=0.4 r=0.01 k=0.1 g=0.12 x=0.01",
        math.sqrt(10 * 0.09 * 0.2 * 0.1 / (0.01 * 0.22 * 0.12)),
    ),
    "dengue in proportions": (
        "s = m*(1 - s) - a*s*v; i = a*s*v - (g + m)*i; v = c*(1 - v)*i - d*v",
        "", "i v", "m=4e-5 a=0.75 g=0.33 c=0.5 d=0.25 s=0.9 i=0.01",
        math.sqrt(0.375 / (0.33004 * 0.25)),
    ),
    "cholera with a hyperinfectious stage": (
        "S = b*N - f*S - b*S; I = f*S - (g + b)*I; R = g*I - b*R; H = x*I - c*H; L = c*H - d*L",
        "f = bL*L/(kL + L) + bH*H/(kH + H); N = S + I + R", "I H L",
        "b=1e-4 g=0.2 x=10 c=4.8 d=0.033 bL=0.2 bH=0.2 kL=1e6 kH=1400 S=9999 I=1",
        1e4 * 10 / 0.2001 * (0.2 / (1400 * 4.8) + 0.2 / (1e6 * 0.033)),
    ),
    "a reservoir with net growth": (
        "S = n*(H - S) - a*S*B/(K + B); I = a*S*B/(K + B) - r*I; B = B*(nb - mb) + e*I",
        "", "I B", "n=1e-4 H=1e4 a=1 K=1e6 r=0.2 nb=0.1 mb=0.43 e=10 S=9999 I=1",
        1e4 * 10 / (1e6 * 0.2 * 0.33),
    ),
    "two patches with travel": (
        "S1 = g*I1 - b1*S1*I1 - u*S1 + v*S2; I1 = b1*S1*I1 - g*I1 - u*I1 + v*I2;"
        "S2 = g*I2 - b2*S2*I2 + u*S1 - v*S2; I2 = b2*S2*I2 - g*I2 + u*I1 - v*I2",
        "", "I1 I2", "g=0.2 b1=1e-3 b2=2e-4 u=0.03 v=0.01 S1=490 I1=10 S2=500",
        radius(np.diag([0.25, 0.15]) @ np.linalg.inv([[0.23, -0.01], [-0.03, 0.21]])),
    ),
    "quarantine with adjusted incidence": (
        "S = A - b*S*I/(S + I + R) - d*S; I = b*S*I/(S + I + R) - (g + q + d + a)*I;"
        "Q = q*I - (e + d + a)*Q; R = g*I + e*Q - d*R",
        "", "I Q", "A=5 b=0.9 d=0.01 g=0.1 q=0.15 a=0.04 e=0.1 S=400 I=5", 3,
    ),
    "quarantine of traced susceptibles": (
        "S = -(b*c + c*q*(1 - b))*S*I + l*Sq; E = b*c*(1 - q)*S*I - s*E; I = s*E - (d + g)*I;"
        "Sq = (1 - b)*c*q*S*I - l*Sq; Eq = b*c*q*S*I - k*Eq; H = d*I + k*Eq - g*H; R = g*(I + H)",
        "", "E I Eq H",
        "b=1e-4 c=10 q=0.2 l=0.07 s=0.14 d=0.1 g=0.1 k=0.12 S=990 I=4 Sq=6", 4,
    ),
    "herpes with relapse": (
        "S = m - b*S*I - m*S; I = b*S*I - (g + m)*I + d*L; L = g*I - (d + m)*L",
        "", "I L", "m=0.02 b=0.5 g=2 d=0.3 S=0.99 I=0.01",
        0.5 * 0.32 / (2.02 * 0.32 - 0.6),
    ),
    "tuberculosis with reinfection": (
        "S = A - b*S*I/N - m*S; E = b*S*I/N - p*b*E*I/N - (m + k)*E + s*b*T*I/N;"
        "I = p*b*E*I/N + k*E - (m + r + d)*I; T = r*I - s*b*T*I/N - m*T",
        "N = S + E + I + T", "E I",
        "A=417 b=13 m=0.017 p=0.4 k=0.005 s=0.9 r=2 d=0.1 S=2e4 E=500 I=50",
        13 / 2.117 * 0.005 / 0.022,
    ),
    "rabies in logistic foxes": (
        "X = (a - b)*X - c*X*N - B*X*Y; E = B*X*Y - (s + b + c*N)*E; Y = s*E - (v + b + c*N)*Y",
        "N = X + E + Y", "E Y", "a=1 b=0.5 c=0.25 B=80 s=13 v=73 X=1.5 Y=0.01",
        80 * 2 * 13 / (14 * 74),
    ),
    "an Allee effect in the mortality": (
        "N = r*N*(N/A - 1)*(1 - N/K) - a*I; I = b*(N - I)*I/N - (a + d)*I",
        "", "I", "r=0.3 A=10 K=100 a=0.1 b=0.9 d=0.2 N=60 I=1", 3,
    ),
    "HIV in proportions with two stages": (
        "s = b*(1 - s) - (b1*i + b2*j)*s + a*j*s; i = (b1*i + b2*j)*s - (k + b)*i + a*i*j;"
        "j = k*i - (a + b)*j + a*j^2",
        "", "i j", "b=0.03 b1=0.3 b2=0.1 a=0.2 k=0.12 s=0.99 i=0.01",
        0.3 / 0.15 + 0.1 * 0.12 / (0.15 * 0.23),
    ),
    "a virus that cells absorb": (
        "T = l - d*T - k*T*V; I = k*T*V - a*I; V = n*a*I - c*V - k*T*V",
        "", "I V", "l=10 d=0.01 k=2e-5 a=0.5 n=500 c=3 T=1000 V=1e-3",
        500 * 0.02 / 3.02,
    ),
    "a core group in logistic form": (
        "x = x*(a - g - a*x) + c*(1 - x)*y; y = y*(b - g - b*y) + c*(1 - y)*x",
        "", "x y", "a=0.9 b=0.1 c=0.05 g=0.3 x=0.01",
        radius([[0.9, 0.05], [0.05, 0.1]]) / 0.3,
    ),
    "a closed total with deaths": (
        "N = -a*I; I = b*(N - I - R)*I - (g + a)*I; R = g*I",
        "", "I", "a=0.05 b=6e-4 g=0.15 N=1000 I=10", 3,
    ),
    "Ebola with funerals": (
        "S = -f*S/N; E = f*S/N - k*E; I = k*E - g*I; F = p*g*I - u*F; R = (1 - p)*g*I; B = u*F",
        "f = bi*I + bf*F; N = S + E + I + R", "E I F",
        "k=0.1 g=0.125 p=0.6 u=0.5 bi=0.2 bf=0.5 S=995 I=5", 2.2,
    ),
    "SIR in proportions with deaths": (
        "s = b - b*s - c*s*i + d*i*s; i = c*s*i - (b + g + d)*i + d*i^2; r = g*i - b*r + d*i*r",
        "", "i", "b=0.03 c=0.6 g=0.2 d=0.07 s=0.99 i=0.01", 2,
    ),
    "proportions without the susceptible": (
        "i = c*(1 - i - r)*i - (b + g + d)*i + d*i^2; r = g*i - b*r + d*i*r",
        "", "i", "b=0.03 c=0.6 g=0.2 d=0.07 i=0.01", 2,
    ),
    "an empty group in a contact matrix": (
        "S = -S*(7*x + 4*y); I = S*(7*x + 4*y) - I; X = -X*(3*x + 9*y); Y = X*(3*x + 9*y) - Y",
        "x = I/(S + I) if S + I > 0 else 0; y = Y/(X + Y) if X + Y > 0 else 0", "I Y", "S=9 I=1", 7,
    ),
    "all pairs of SIR": (
        "S = -c*SI; I = c*SI - g*I; R = g*I; SS = -2*f*SS; SI = f*(SS - SI) - (g + c)*SI;"
        "II = 2*(f + c)*SI - 2*g*II; SR = g*SI - f*SR; IR = f*SR + g*(II - IR); RR = 2*g*IR",
        "f = c*k*SI/S", "I SI II IR", "c=0.5 g=1 k=0.8 S=990 I=10 SS=4900.5 SI=49.5 II=0.5", 4 / 3,
    ),
    "pairs with rates as numbers": (
        "S = I - SI/2; I = SI/2 - I; SS = 2*SI - 0.8*SS*SI/S;"
        "SI = II - 1.5*SI + 0.4*SI*(SS - SI)/S; II = SI - 2*II + 0.8*SI^2/S",
        "", "I SI II", "S=900 I=100 SS=4050 SI=450 II=50", 2,
    ),
    "logistic SIS": (
        "I = r*I*(1 - I/K)", "r = b - g; K = N*(1 - g/b)", "I", "b=0.6 g=0.2 N=1e3 I=1", 3,
    ),
    "logistic SIS in its R0": (
        "I = g*(Q - 1)*I*(1 - I/K)", "K = 1 - 1/Q", "I", "Q=3 g=0.2 I=0.01", 3,
    ),
    "a factored Allee effect": (
        "P = r*(1 - P)*(P - u)*P - a*I; I = (-(a + d + r*u) + (s - 1)*P - s*I)*I",
        "", "I", "r=0.2 u=0.1 a=0.1 d=0.25 s=2.5 P=0.9 I=0.01", 1.5 / 0.37,
    ),
    "an empty group that shares the recovered": (
        "S = -b*S*(I + J); X = -c*X*(I + J); I = b*S*(I + J) - g*I; J = c*X*(I + J) - g*J;"
        "Q = g*I - Q; R = Q + g*J",
        "", "I J", "b=2e-4 c=3e-3 g=0.4 S=800 I=10 R=190", 0.5,
    ),
    "two groups that share the recovered": (
        "S = -S*(b*I + c*J); X = -X*(c*I + d*J); E = S*(b*I + c*J) - E; I = E - g*I;"
        "J = X*(c*I + d*J) - g*J; R = g*(I + J)",
        "", "E I J", "b=1e-3 c=2e-4 d=4e-4 g=0.25 S=300 X=500 R=200",
        radius(np.diag([375, 625]) @ [[1e-3, 2e-4], [2e-4, 4e-4]]) / 0.25,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_r0_of_a_published_kind(build, name):
    equations, where, infected, values, expected = MODELS[name]
    numbers = {key: float(x) for key, x in (pair.split("=") for pair in values.split())}
    model = build(equations, infected, where=where, **numbers)
    assert sweep.r0(model) == pytest.approx(expected, rel=1e-10)


PAIRS = {
    "S": "g*I - c*SI",
    "I": "c*SI - g*I",
    "SS": "2*g*SI - 2*c*SSI",
    "SI": "g*(II - SI) + c*(SSI - ISI - SI)",
    "II": "-2*g*II + 2*c*(ISI + SI)",
}
TRIPLES = "SSI = (n - 1)/n*SS*SI/S; ISI = (n - 1)/n*SI*SI/S"
START = {"S": 900, "I": 100, "SS": 4050, "SI": 450, "II": 50}
# The states that are kept, and the definitions of the others.
FORMS = {
    "S I SS SI II": "",
    "I SI II": "S = N - I; SS = n*N - 2*SI - II",
    "I SS SI II": "S = N - I",
    "S SI II": "I = N - S; SS = n*N - 2*SI - II",
    "S I SS SI": "II = n*N - SS - 2*SI",
    "I SS SI": "S = N - I; II = n*N - SS - 2*SI",
    "S SS SI": "I = N - S; II = n*N - SS - 2*SI",
    "SS SI I S": "II = n*I - SI",
    "I SI": "S = N - I; SS = n*S - SI; II = n*I - SI",
    "S SI": "I = N - S; SS = n*S - SI; II = n*I - SI",
}


def pairwise_sis(build, kept):
    states = kept.split()
    return build(
        ";".join(f"{state} = {PAIRS[state]}" for state in states),
        [state for state in states if "I" in state],
        where=f"{FORMS[kept]}; {TRIPLES}",
        c=0.25, g=1, n=5, N=1000, **{state: START[state] for state in states},
    )  # fmt: skip


@pytest.mark.parametrize("kept", FORMS)
def test_pairwise_sis_has_its_threshold_whichever_states_are_kept(build, kept):
    model = pairwise_sis(build, kept)
    low, critical, high = (sweep.r0(model.with_values({"c": c})) for c in (0.1, 1 / 4, 3))
    assert low < 1 < high
    assert critical == pytest.approx(1, rel=1e-10)


def pairwise_sir(build):
    return build(
        "S = -c*SI; I = c*SI - g*I; SS = -2*c*SSI; SI = c*(SSI - ISI - SI) - g*SI",
        "I SI", where=TRIPLES, c=0.5, g=1, n=5, S=990, I=10, SS=4900, SI=50,
    )  # fmt: skip


def test_pairwise_sir(build):
    assert sweep.r0(pairwise_sir(build)) == pytest.approx(0.5 * 4 / 1.5, rel=1e-10)
