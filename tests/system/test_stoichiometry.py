"""The list of a model's flows, against flows that were written out by hand."""

import numpy as np
import pytest

import sweep
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.errors import SweepError
from sweep.expression import parse
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.node_values import NodeValues
from sweep.system.stoichiometry import Stoichiometry

PARAMETERS = "[parameters]\nbeta = 0.9\ngamma = 0.2\nmu = 0.03\np = 0.3\nxi = 7\nK = 500\n"


@pytest.fixture
def model(tmp_path):
    def load(text, states="SIR", values="90"):
        initial = "".join(f"{x} = {values}\n" for x in states)
        head = f'infected = ["I"]\n{PARAMETERS}[initial]\n{initial}'
        (tmp_path / "m.toml").write_text(head + text.replace(";", "\n"), encoding="utf-8")
        return Flat(sweep.load(tmp_path / "m.toml"))

    return load


def assert_flows(flat, expected):
    """`expected` has the total rate for each set of changes, written as in `-S +I`."""
    found, labels = Stoichiometry.of(flat), flat.states.labels
    values = NodeValues(found.nodes, 0.0, flat.y0 * np.linspace(0.5, 1, flat.y0.size), flat.p)
    rates = {}
    for flow in found.flows:
        changes = [(labels[i], values([x])[0]) for i, x in sorted(flow.changes.items())]
        key = " ".join({1: "+", -1: "-"}.get(x, f"{x:+g}") + name for name, x in changes)
        rates[key] = rates.get(key, 0) + values([flow.rate])[0]
    formulas = found.nodes.formulas([parse(x, "") for x in expected.values()])
    wanted = {key: float(values(x)) for key, x in zip(expected, formulas, strict=True)}
    assert rates == pytest.approx(wanted, rel=1e-12)
    assert not found.doubts


SIR = {"-S +I": "beta*S*I", "-I +R": "gamma*I"}
CASES = {
    "births in proportion to everyone": (
        "SIR",
        '[definitions];N = "S + I + R";[equations];S = "mu*N - beta*S*I - mu*S";'
        'I = "I*(beta*S - gamma - mu)";R = "gamma*I - mu*R"',
        SIR | {"+S": "mu*N", "-S": "mu*S", "-I": "mu*I", "-R": "mu*R"},
    ),
    "shares": (
        "SIRD",
        '[equations];S = "-beta*S*I";I = "beta*S*I - (gamma + mu)*I";R = "(1 - p)*gamma*I";'
        'D = "p*gamma*I"',
        SIR | {"-I +R": "(1 - p)*gamma*I", "-I +D": "p*gamma*I", "-I": "mu*I"},
    ),
    "a counter and shedding": (
        "SIRCW",
        '[equations];S = "-beta*S*(I + p*W)";I = "beta*S*(I + p*W) - gamma*I";R = "gamma*I";'
        'C = "beta*S*(I + p*W)";W = "xi*I - mu*W"',
        {"-S +I +C": "beta*S*(I + p*W)", "-I +R": "gamma*I", "+W": "xi*I", "-W": "mu*W"},
    ),
    "hidden susceptibles": (
        "I",
        '[equations];I = "beta*(K - I)*I/K - gamma*I"',
        {"+I": "beta*(K - I)*I/K", "-I": "gamma*I"},
    ),
    "flows added to equations": (
        "SIRC",
        '[equations];S = "mu*(K - S)";C = "beta*S*I";[flows];"S → I" = "beta*S*I";'
        '"I -> R" = ["gamma*I", "p*I(0)"]',
        {"-S +I +C": "beta*S*I", "-I +R": "gamma*I + p*90", "+S": "mu*K", "-S": "mu*S"},
    ),
    "several ends": (
        "SIC",
        '[flows];"S + I -> 2 I + C" = "beta*S*I";"I -> 3*S" = 2',
        {"-S +I +C": "beta*S*I", "+3S -I": "2"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_flows_are_those_that_were_meant(model, case):
    states, text, expected = CASES[case]
    assert_flows(model(text, states), expected)


def test_flows_between_arrays_go_element_by_element(model):
    flat = model('[flows];"S -> I" = "beta*S*sum(I)";"I[0] -> I[1]" = "mu*I[0]"', "SI", "[5, 7]")
    infections = {f"-S[{i}] +I[{i}]": f"beta*S[{i}]*sum(I)" for i in range(2)}
    assert_flows(flat, infections | {"-I[0] +I[1]": "mu*I[0]"})
    assert flat.field(0, flat.y0, flat.p) == pytest.approx([-54, -75.6, 53.85, 75.75])


@pytest.mark.parametrize(
    ("equations", "doubt"),
    [
        ('S = "-beta*S*I";I = "beta*S*I - gamma*I";R = "p*beta*S*I"', "gain of R may come with"),
        ('S = "mu*S*(1 - S/K) - beta*S*I";I = "beta*S*I";R = "0"', "logistic growth of S"),
        ('S = "-beta*S*I - xi";I = "beta*S*I";R = "xi"', "when S is empty"),
        ('S = "-beta*S*I";I = "-beta*S*I";R = "beta*S*I"', "S and I lose the same"),
        ('S = "0";I = "-2*beta*I^2";R = "beta*I^2"', "a multiple"),
        ('S = "-S*I*(beta - p*R)";I = "S*I*(beta - p*R)";R = "-mu*R"', "the other way"),
    ],
)
def test_equations_that_could_mean_other_flows_are_refused_with_the_cure(model, equations, doubt):
    with pytest.raises(SweepError, match=rf"{doubt}.*\[flows\]"):
        Stoichiometry.of(model("[equations];" + equations)).require_certain("A stochastic run")


@pytest.mark.parametrize(
    ("name", "count"),
    [("typhoid-sitr", 8), ("typhoid-sveirs", 13), ("typhoid-carrier", 16), ("diarrhoea", 9)],
)
def test_the_built_in_models_have_the_flows_of_their_papers(name, count):
    found = Stoichiometry.of(Flat(sweep.load(name)))
    assert len(found.flows) == count and not found.doubts


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ('"S I" = "1"', "has no arrow"),
        ('"S -> I -> R" = "1"', "more than one flow"),
        ('"S -> J" = "1"', '"J", which is not a state'),
        ('"S -> S" = "1"', "changes no state"),
        ('"S -> I" = "gama"', 'flows."S -> I" uses "gama".*"gamma"'),
        ('"S -> I" = []', "empty list"),
        ('"S[1] -> I" = "1"', "single number"),
        ('"S -> I" = [[1, 2]]', "joins single states"),
        ('"S ->" = "1"', "initial.I is for a state with no equation"),
    ],
)
def test_a_faulty_flow_is_named(model, flow, message):
    with pytest.raises(SweepError, match=message):
        model("[flows];" + flow, "SI")


def test_flows_in_python_take_formulas_and_functions():
    def build(flows):
        rain = {"rain": {"times": [0], "values": [2], "between": "step"}}
        return Flat(
            sweep.Model(None, flows=flows, initial={"X": 3}, parameters={"b": 5}, inputs=rain)
        )

    apart = build({"-> X": lambda t, y, p: p.b * p.rain, "X ->": "rain*X"})
    net = build({"-> X": "b*rain - rain*X"})
    assert apart.field(0, apart.y0, apart.p) == net.field(0, net.y0, net.p) == 4
    assert ModelGraph.of(apart).hash != ModelGraph.of(net).hash


def test_reactions_are_flows(tmp_path):
    pytest.importorskip("libsbml")
    (tmp_path / "m.xml").write_text(
        """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
        <listOfCompartments><compartment id="c" size="4"/></listOfCompartments><listOfSpecies>
        <species id="A" compartment="c" initialAmount="8" hasOnlySubstanceUnits="true"/>
        <species id="B" compartment="c" initialAmount="8"/></listOfSpecies>
        <listOfReactions><reaction id="r"><listOfReactants>
        <speciesReference species="A" stoichiometry="2"/></listOfReactants>
        <listOfProducts><speciesReference species="B"/></listOfProducts><kineticLaw>
        <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math></kineticLaw>
        </reaction></listOfReactions></model></sbml>"""
    )
    assert_flows(Flat(sweep.load(tmp_path / "m.xml")), {"-2A +0.25B": "A"})


def test_declared_flows_settle_who_has_recovered(model):
    """As equations, R and C have the same claim to the loss of I. Only the 90 in R are people."""
    text = '[flows];"S -> I" = "beta*S*I";"I -> R" = "gamma*I";"-> C" = "gamma*I"'
    flat = model(text, "SICR")
    r0 = ReproductionNumber(Flat(flat.model.with_values({"C(0)": 1000})))
    assert r0.at(0.0)[0].overall == pytest.approx(0.9 * 270 / 0.2)
    assert not r0.derivation.doubtful(flat.y0)
