import math
import pickle
import re

import cloudpickle
import libsbml
import numpy as np
import pytest

import sweep
from sweep import SweepError
from sweep.expression import parse
from sweep.model import Flat


def maths(formula):
    settings = libsbml.L3ParserSettings()
    settings.setParseCollapseMinus(False)
    return libsbml.writeMathMLToString(libsbml.parseL3FormulaWithSettings(formula, settings)).split(
        "?>"
    )[1]


def element(tag, inside="", **attributes):
    written = " ".join(f'{key}="{value}"' for key, value in attributes.items())
    return f"<{tag} {written}>{inside}</{tag}>"


def parameter(name, value):
    return element("parameter", id=name, value=value, constant="false")


def species(name, *, amounts="false", boundary="false", **start):
    flags = {"hasOnlySubstanceUnits": amounts, "boundaryCondition": boundary, "constant": "false"}
    return element("species", id=name, compartment="V", **flags, **start)


def reaction(name, rate, reactants=(), products=(), local=""):
    def side(tag, parts):
        listed = "".join(
            element("speciesReference", species=s, stoichiometry=n, constant="true")
            for s, n in parts
        )
        return element(tag, listed) if parts else ""

    law = maths(rate) + (local and element("listOfLocalParameters", local))
    sides = side("listOfReactants", reactants) + side("listOfProducts", products)
    return element("reaction", sides + element("kineticLaw", law), id=name, reversible="false")


def rule(kind, name, formula):
    return element(f"{kind}Rule", maths(formula), variable=name)


def event(trigger, changes, more="", initially="true", early="true", persistent="true"):
    assignments = "".join(
        element("eventAssignment", maths(new), variable=name) for name, new in changes.items()
    )
    inside = (
        element("trigger", maths(trigger), initialValue=initially, persistent=persistent) + more
    )
    inside += element("listOfEventAssignments", assignments)
    return element("event", inside, useValuesFromTriggerTime=early)


def document(**lists):
    lists = {"Compartments": element("compartment", id="V", size=2, constant="false")} | lists
    inside = "".join(element(f"listOf{key}", "".join(items)) for key, items in lists.items())
    space = "http://www.sbml.org/sbml/level3/version2/core"
    return element("sbml", element("model", inside), xmlns=space, level=3, version=2)


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "model.xml").write_text(text, encoding="utf-8")
        return sweep.load(tmp_path / "model.xml", **options)

    return load


def value(model, formula, t=0.0):
    flat = Flat(model)
    return float(flat.value(parse(formula), t, flat.y0, flat.p, flat.y0))


def series(model, formulas, times, engine="simd"):
    outputs = {f"out{i}": f"series({formula})" for i, formula in enumerate(formulas)}
    result = sweep.run(
        model, outputs=outputs, time=times[-1], times=times, rtol=1e-10, engine=engine
    )
    return [result[name].values for name in outputs]


NETWORK = document(
    FunctionDefinitions=element("functionDefinition", maths("lambda(k, x, k*x)"), id="law"),
    Species=[
        species("A", initialAmount=6),
        species("B", initialConcentration=1, amounts="true"),
        species("fixed", initialConcentration=5, boundary="true"),
    ],
    Parameters=[parameter("k", 100), parameter("t", 7), parameter("total", 0)],
    InitialAssignments=element("initialAssignment", maths("t*A"), symbol="k"),
    Rules=rule("assignment", "total", "A*V + B + time"),
    Reactions=reaction(
        "decay",
        "V*law(k, A)",
        [("A", 1), ("fixed", 1)],
        [("B", 3)],
        local=element("localParameter", id="k", value=0.5),
    ),
)


def test_every_id_has_its_sbml_meaning(load):
    model = pickle.loads(cloudpickle.dumps(load(NETWORK)))
    expected = {"A": 3, "B": 2, "fixed": 5, "V": 2, "k": 21, "t": 7, "decay": 3, "total": 9}
    assert {name: value(model, name, t=1.0) for name in expected} == expected
    flat = Flat(model)
    assert flat.field(0.0, flat.y0, flat.p).tolist() == [-1.5, 9]


def test_simulate_lists_every_species(load):
    text = document(
        Species=[
            species("twice"),
            species("A", initialConcentration=3),
            species("C", initialAmount=4, boundary="true"),
            species("fixed", initialAmount=7, amounts="true", boundary="true"),
            species("unused", boundary="true", amounts="true"),
        ],
        Rules=rule("rate", "V", "1") + rule("assignment", "twice", "2*A"),
    )
    run = sweep.simulate(load(text), time=2, points=2)
    found = {name: float(run[name][-1]) for name in run if name != "status"}
    assert found == pytest.approx({"twice": 3, "A": 1.5, "C": 1, "fixed": 7, "V": 4})
    assert list(found) == ["twice", "A", "C", "fixed", "V"]


def test_initial_assignments_follow_swept_parameters(load):
    design = sweep.grid({"V": [1, 3], "decay_k": [0.5, 1]})
    outputs = {"last": "final(A)", "assigned": "final(k)"}
    result = sweep.run(load(NETWORK), design, outputs=outputs, time=1, rtol=1e-10)
    np.testing.assert_allclose(result["last"], np.outer([6, 2], np.exp([-0.5, -1])), rtol=1e-7)
    np.testing.assert_allclose(result["assigned"], [[42, 42], [14, 14]])


def test_conversion_factors_and_named_stoichiometry(load):
    text = document(
        Species=species("A", initialAmount=1),
        Parameters=parameter("f", 5),
        Rules=rule("assignment", "n", "1 + time"),
        Reactions=reaction("inflow", "3", products=[("A", 1)]),
    )
    text = text.replace("<model ", '<model conversionFactor="f"').replace(
        '"true"', '"false" id="n"'
    )
    flat = Flat(load(text))
    assert flat.field(6.0, flat.y0, flat.p).tolist() == [5 * 7 * 3 / 2]


def test_level_2_and_a_declared_code_page(tmp_path):
    law = maths("k*A") + '<listOfParameters><parameter id="k" value="3"/></listOfParameters>'
    text = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
    <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
    <listOfCompartments><compartment id="V" size="2"/></listOfCompartments>
    <listOfSpecies><species id="A" name="guéri" compartment="V" initialConcentration="5"/>
    </listOfSpecies><listOfReactions><reaction id="r"><listOfReactants>
    <speciesReference species="A"><stoichiometryMath>{maths("V + 2")}</stoichiometryMath>
    </speciesReference></listOfReactants><kineticLaw>{law}</kineticLaw></reaction>
    </listOfReactions></model></sbml>"""
    (tmp_path / "old.sbml").write_bytes(text.encode("latin-1"))
    flat = Flat(sweep.load(tmp_path / "old.sbml"))
    assert flat.field(0.0, flat.y0, flat.p).tolist() == [-30]
    assert flat.model.descriptions == {"A": "guéri"}


@pytest.mark.parametrize("kind, size", [("assignment", "2 + time"), ("rate", "1")])
def test_a_growing_compartment_dilutes(load, kind, size):
    text = document(
        Species=[
            species("A", initialConcentration=3),
            species("C", initialAmount=4, boundary="true"),
        ],
        Rules=rule(kind, "V", size),
        Reactions=reaction("inflow", "1", products=[("A", 1)]),
        Events=event("time >= 3", {"A": "10"}),
    )
    A, C = series(load(text), ["A", "C"], [0, 2, 8])
    np.testing.assert_allclose([A, C], [[3, 2, 5.5], [2, 1, 0.4]], rtol=1e-8)


def test_mathematics(load):
    expected = {
        "piecewise(1, x < 0, 2, x < 1, 3)": 2,
        "log(2, 8) + log10(100) + ln(exponentiale)": 6,
        "root(3, 27) + sqrt(x)": 3.5,
        "quotient(-7, 2) + 10*rem(-7, 2)": -13,
        "factorial(4) + ceil(x) + floor(-x)": 24,
        "xor(true, true, x > 0) + implies(false, false) + lt(0, x, 0.1)": 2,
        "sec(x) + coth(x) + arccot(x)": 1 / math.cos(0.25) + 1 / math.tanh(0.25) + math.atan(4),
        "max(x, 3, 2) + min(x) + times() + plus()": 4.25,
        "rateOf(y) + rateOf(x)": 0.5,
        "avogadro/1e23": 6.02214179,
        " + ".join(["x"] * 600): 150,
    }
    names = [f"v{i}" for i in range(len(expected))]
    rules = [rule("assignment", *pair) for pair in zip(names, expected, strict=True)]
    text = document(
        Parameters=[parameter(name, 0.25) for name in ("x", "y", *names)],
        Rules=[*rules, rule("rate", "y", "2*x")],
    )
    model = load(text)
    assert [value(model, name) for name in names] == pytest.approx(list(expected.values()))


def after_events(model, t):
    flat = Flat(model)
    y, p, times = flat.y0, flat.p, np.asarray(flat.event_times(flat.p, flat.y0))
    for i in np.argsort(times, kind="stable"):
        if times[i] <= t:
            y, p = map(np.asarray, flat.apply_event(i, times[i], y, p, flat.y0))
    return flat.parameters.unpack(p)


@pytest.mark.parametrize(
    "trigger, initially, counts",
    [
        ("time >= 4", "true", [0, 0, 1, 1, 1]),
        ("time > 4", "true", [0, 0, 0, 1, 1]),
        ("time == T", "true", [0, 0, 1, 1, 1]),
        ("T < time && time < 6", "true", [0, 0, 0, 1, 1]),
        ("time >= T && time >= 4", "true", [0, 0, 1, 1, 1]),
        ("time > 6 && time < T", "true", [0, 0, 0, 0, 0]),
        ("(time >= 1 && time < 2) || (time - T)/2 >= 2", "true", [0, 1, 1, 1, 2]),
        ("!(week < 1)", "true", [0, 0, 0, 0, 1]),
        ("time >= 0", "true", [0, 0, 0, 0, 0]),
        ("time >= 0", "false", [1, 1, 1, 1, 1]),
        ("time > 0", "true", [0, 1, 1, 1, 1]),
        ("time >= -T", "true", [0, 0, 0, 0, 0]),
        ("time <= T", "false", [1, 1, 1, 1, 1]),
        ("time >= 1 && T > 5", "false", [0, 0, 0, 0, 0]),
    ],
)
def test_an_event_fires_whenever_its_trigger_turns_true(load, trigger, initially, counts):
    text = document(
        Parameters=[parameter("n", 0), parameter("T", 4), parameter("week", 0)],
        Rules=rule("assignment", "week", "time/7"),
        Events=event(trigger, {"n": "n + 1"}, element("delay", maths("0")), initially),
    )
    model = load(text)
    assert [after_events(model, t)["n"] for t in (0, 3, 4, 5, 9)] == counts


@pytest.mark.parametrize(
    "T, early, expected",
    [(4, "true", [2, 1]), (5, "true", [2, 2]), (3, "true", [1, 1]), (4, "false", [2, 2])],
)
def test_simultaneous_events_take_their_values_from_before(load, T, early, expected):
    text = document(
        Parameters=[parameter("a", 1), parameter("b", 2), parameter("T", 0)],
        Events=[event("time >= 4", {"a": "b"}), event("time >= T", {"b": "a"}, early=early)],
    )
    values = after_events(load(text, set={"T": T}), 9)
    assert [values["a"], values["b"]] == expected


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_a_model_with_events_and_no_states(load, engine):
    text = document(
        Parameters=[parameter("a", 1), parameter("b", 0)],
        Rules=rule("assignment", "b", "a*time"),
        Events=[event("time > 2", {"a": "3"}), event("time == 4", {"a": "5"})],
    )
    (b,) = series(load(text), ["b"], [0, 2, 3, 4, 5], engine)
    assert b.tolist() == pytest.approx([0, 2, 9, 20, 25])


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_an_event_just_after_the_start(load, engine):
    text = with_x(Rules=rule("rate", "x", "-y*x"), Events=event("time > 0", {"y": "0.02"}))
    x, y = series(load(text), ["x", "y"], [0, 100], engine)
    np.testing.assert_allclose([x, y], [[1, math.exp(-2)], [1, 0.02]], rtol=1e-7)


def with_x(**lists):
    return document(Parameters=[parameter("x", 1), parameter("y", 1)], **lists)


def doubling(count):
    bodies = ["x", *(f"f{i}(x) + f{i}(x)" for i in range(count))]
    return [
        element("functionDefinition", maths(f"lambda(x, {body})"), id=f"f{i}")
        for i, body in enumerate(bodies)
    ]


COMP = 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"'
DRIFT = rule("rate", "x", "1")


@pytest.mark.parametrize(
    "events, expected",
    [
        ([event("x > 2", {"x": "0", "y": "y + 1"})], 3),
        ([event("time > y", {"y": "y + 1"})], 5),
        ([event("sin(time) < 0", {"y": "time"})], math.pi),
        ([event("x > 0", {"y": "7"})], 1),
        ([event("x > 0", {"y": "7"}, initially="false")], 7),
        ([event("x > 5", {"x": "0"}), event("x > 5", {"y": "x"})], 5),
        ([event("x > 5", {"x": "0"}), event("x > 5", {"y": "x"}, early="false")], 0),
        ([event("x > 5", {"x": "0"}), event("x > 5", {"y": "x"}, persistent="false")], 1),
    ],
)
def test_triggers_on_what_changes(load, events, expected):
    """x rises from 1 at the rate 1, until time 4.5."""
    model = load(with_x(Rules=DRIFT, Events=events))
    result = sweep.run(model, outputs={"y": "final(y)"}, time=4.5, progress=False)
    assert result.y.item() == pytest.approx(expected)


REFUSED = {
    "event 1 uses a delay": with_x(
        Events=event("time > 1", {"y": "0"}, element("delay", maths("2")))
    ),
    "a priority": with_x(Events=event("time > 1", {"y": "0"}, element("priority", maths("2")))),
    '"x" uses a delay': with_x(Rules=rule("rate", "x", "delay(x, 1)")),
    "algebraic rule": with_x(Rules=element("algebraicRule", maths("x - y"))),
    "a constraint": with_x(Constraints=element("constraint", maths("x > 0"))),
    'package "comp"': with_x().replace("<sbml", f"<sbml {COMP}"),
    'fast="true"': NETWORK.replace("version2", "version1")
    .replace('version="2"', 'version="1"')
    .replace("reversible", 'fast="true" reversible'),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY a "1">]>' + with_x(),
    "nested 400 deep": with_x(Rules="<a>" * 500 + "</a>" * 500),
    "not well-formed": with_x()[:-20],
    "not <sbml>": "<html/>",
    "not valid SBML": with_x().replace('value="1"', 'value="0,5"'),
    'uses "z", which is not defined': with_x(Rules=rule("rate", "x", "z")),
    "is circular": with_x(Rules=[rule("assignment", "x", "y"), rule("assignment", "y", "x")]),
    '"x" has no value': with_x(Rules=DRIFT).replace('value="1"', ""),
    '"max" 0 arguments': with_x(Rules=DRIFT).replace(
        '<cn type="integer"> 1 </cn>', "<apply><max/></apply>"
    ),
    "not its only one": with_x(Rules=[DRIFT, DRIFT]),
    "calls itself": with_x(
        FunctionDefinitions=element("functionDefinition", maths("lambda(x, f(x))"), id="f"),
        Rules=rule("rate", "x", "f(x)"),
    ),
    "beyond the limit": with_x(FunctionDefinitions=doubling(40), Rules=rule("rate", "x", "f40(x)")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_rest_is_refused_by_name(load, message):
    with pytest.raises(SweepError, match=r"model\.xml: .*" + re.escape(message)):
        load(REFUSED[message])


def test_what_a_catalyst_sheds_is_not_people(load):
    starts = {"S": 9, "I": 1, "W": 500}
    text = document(
        Species=[species(name, initialAmount=n, amounts="true") for name, n in starts.items()],
        Parameters=[parameter("b", 0.1), parameter("g", 0.2), parameter("x", 0.3)],
        Reactions=[
            reaction("infection", "b*S*W", [("S", 1), ("W", 1)], [("I", 1), ("W", 1)]),
            reaction("recovery", "g*I", [("I", 1)], [("S", 1)]),
            reaction("shedding", "x*I", [("I", 1)], [("I", 1), ("W", 1)]),
            reaction("decay", "2*W", [("W", 1)]),
        ],
    )
    assert sweep.r0(load(text, infected=["I", "W"])) == pytest.approx(0.1 * 10 * 0.3 / (0.2 * 2))
