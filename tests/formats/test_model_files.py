import pickle
import re
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep import SweepError
from sweep.cli import main
from sweep.compiler import flatten
from sweep.formats import as_model, from_record
from sweep.model import Flat
from sweep.models import NAMES

TYPED = Path(__file__).parent / "models"
SIR = """
infected = ["I"]
[parameters]
beta = 0.5
gamma = "1/4"
[initial]
S = 990
I = 10
R = 0
[definitions]
lambda = "beta*I/N"
N = "S + I + R"
[equations]
S = "-lambda*S"
I = "lambda*S - gamma*I"
R = "gamma*I"
"""
AGES = """
[parameters]
C = [[2, 1], [0.5, "3/2"]]
gamma = ["1/4", "2*q"]
N = [100, 50]
q = 0.1
[initial]
S = "N - I"
I = [1, 2]
[equations]
S = "-q*S*(C @ (I/N))"
I = "q*S*(C @ (I/N)) - gamma*I"
[dims]
I = "age"
C = ["age", "contact"]
[[events]]
at = 5
set = { "C[0,0]" = 0, gamma = ["2*gamma[0]", 1], I = [0, 3] }
"""
PYTHON = """
import sweep
from rates import DECAY

def decay(t, y, p):
    return {"x": -p.k * y.x}

anything = sweep.Model(decay, initial={"x": 2}, parameters={"k": DECAY})
"""


@pytest.fixture
def load(tmp_path):
    def load(text, name="flu.toml", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return sweep.load(tmp_path / name, **options)

    return load


def rates(model, state=None):
    """By name, worked out in NumPy, which needs no compiling."""
    flat = Flat(model)
    y = flat.y0 if state is None else flat.states.pack(state)
    return dict(
        zip(flat.states.labels, np.asarray(flat.field(0.0, np.asarray(y), flat.p)), strict=True)
    )


@pytest.mark.parametrize("name", NAMES)
def test_built_in_models_typed_again_have_the_same_equations(name):
    typed, built = sweep.load(TYPED / f"{name}.toml"), sweep.load(name)
    assert typed.presets.keys() == built.presets.keys()
    assert set(typed.infected) == set(built.infected)
    random = np.random.default_rng(0)
    for preset in built.presets:
        one, other = typed.with_preset(preset), built.with_preset(preset)
        assert dict(one.parameters) == pytest.approx(dict(other.parameters), rel=1e-15)
        assert one.initial == other.initial
    # Distinct values show terms that a preset switches off, or that two equal values hide.
    values = {key: random.uniform(0.1, 0.9) for key in built.parameters}
    state = {key: random.uniform(1, 9) for key in built.initial}
    expected = rates(built.with_values(values), state)
    assert rates(typed.with_values(values), state) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_built_in_models_typed_again_give_the_same_results(name):
    outputs = {"R0": "R0", "last": f"final({sweep.load(name).infected[0]})"}
    typed, built = (
        sweep.run(model, outputs=outputs, time=10, rtol=1e-10, engine="simd")
        for model in (TYPED / f"{name}.toml", name)
    )
    for output in outputs:
        assert float(typed[output]) == pytest.approx(float(built[output]), rel=1e-8)


def test_arrays(load):
    model = load(AGES, set={"q": 0.2, "I[1](0)": "2,5"})
    S, I = np.array([99, 47.5]), np.array([1, 2.5])
    infection = 0.2 * S * (np.array([[2, 1], [0.5, 1.5]]) @ (I / [100, 50]))
    expected = [*-infection, *(infection - [0.25, 0.4] * I)]
    assert list(rates(model).values()) == pytest.approx(expected)
    flat = Flat(model)
    assert flat.dims["C"] == ("age", "contact")
    y, p = flat.apply_event(0, 5.0, flat.y0, flat.p, flat.y0)
    assert y.tolist() == [99, 47.5, 0, 3]
    assert p.tolist() == [0, 1, 0.5, 1.5, 0.5, 1, 100, 50, 0.2]


def test_a_decimal_comma_is_not_spread_over_an_array(load):
    with pytest.raises(SweepError, match="one number or two"):
        load(AGES, set={"I(0)": "1,0"})


def test_starting_values_follow_parameters_and_definitions(load):
    text = SIR.replace("S = 990", 'S = "size - I - R"').replace('"S + I + R"', '"S(0) + I(0)"')
    text = text.replace("[definitions]", '[definitions]\nsize = "2000*beta"')
    model = load(text + '[disease_free]\nS = "size - R"\nR = "I(0) + I"', set={"beta": "1/4"})
    assert model.initial == {"S": 490, "I": 10, "R": 0}
    assert rates(model, {"S": 100, "I": 20})["S"] == pytest.approx(-0.25 * 20 / 500 * 100)
    flat = Flat(model)
    assert flat.disease_free(flat.p, flat.y0).tolist() == [490, 0, 10]


def test_constant_formulas_are_plain_numbers(load):
    assert not any(map(callable, Flat(load(SIR, set={"beta": "0,02"})).starts.values()))


def test_what_would_have_no_effect_gets_a_warning(load):
    with pytest.warns(UserWarning, match="changes R0, but parameters.beta keeps"):
        load(SIR.replace("0.5", '"R0*gamma"\nR0 = 2') + "[[events]]\nat = 9\nset = { R0 = 1 }")
    with pytest.warns(UserWarning, match="horizon belongs above"):
        load(SIR.replace("0.5", "0.5\ntime = 30"))


def test_keys_and_lists_as_a_paper_has_them(load):
    model = load(SIR.replace('["I"]', '"I, R"').replace("N = ", '"N(t)" = '))
    assert model.infected == ("I", "R")
    assert rates(model) == rates(load(SIR))


def test_long_chains_of_definitions(load):
    chain = "\n".join(f'd{i} = "d{i + 1} + 1"' for i in range(1200))
    model = load(f'[initial]\nx = "d0"\n[equations]\nx = "d0"\n[definitions]\n{chain}\nd1200 = 0')
    assert model.initial["x"] == rates(model)["x"] == 1200


def test_models_survive_pickling_and_flatten(load):
    from sweep.compiler import Graph, to_jax

    model = load(AGES)
    flat, graph = Flat(pickle.loads(cloudpickle.dumps(model))), Graph()
    inputs = graph.input("t"), graph.inputs("y", 4), graph.inputs("p", 9)
    field = jax.jit(to_jax(flatten(graph, flat.field, *inputs), *inputs))
    assert field(0.0, flat.y0, flat.p).tolist() == pytest.approx(list(rates(model).values()))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("- gamma*I", "- gama*I", 'equations.I uses "gama", which is not defined. Did you mean'),
        ("-lambda*S", "-Lambda*S", 'uses "Lambda", which is not defined. Did you mean "lambda"'),
        ("-lambda*S", "-lambda S", 'equations.S lacks a "*"'),
        ("-lambda*S", "-lambda*S[1]", 'equations.S: "S[1]" does not exist'),
        ('"S + I + R"', '"S + lambda"', "is circular: "),
        ("S = 990", 'S = "N - 10"', "is circular: "),
        ('R = "gamma*I"', "", "initial.R is for a state with no equation. Add R ="),
        ("R = 0", "R0 = 0", "initial.R0 is for no state. For the starting value of R, write"),
        ('R = "gamma*I"', 'dRdt = "gamma*I"', 'Write the key as R or "dR/dt"'),
        ("R = 0", "", "equations.R is for a state with no starting value. Add R = 0"),
        ("beta = 0.5", 'beta = 0.5\n"β" = 1', 'parameters.beta and parameters.β are both "beta"'),
        ("beta = 0.5", "beta = 0.5\nN = 1", 'parameters.N and definitions.N are both "N"'),
        ('R = "gamma*I"', 'R = 0\n"R\'" = 1', "equations.R and equations.R' are both"),
        ("beta = 0.5", 'beta = "1/N"', "parameters.beta is fixed at the start, but uses the state"),
        ("beta = 0.5", 'beta = "exp(-t)"', "parameters.beta is fixed at the start"),
        ("beta = 0.5", "beta = true", "parameters.beta is true"),
        ("beta = 0.5", "beta = nan", "Give finite numbers"),
        ("beta = 0.5", 'beta = "1/0"', "Give finite numbers"),
        ("beta = 0.5", "beta = [[1], [1, 2]]", "rows of different lengths"),
        ("beta = 0.5", "beta = [1, 2]", "the shape (2,)"),
        ("beta = 0.5", '"my beta" = 1', 'parameters has the key "my beta"'),
        ("[parameters]", "[parameter]", 'Did you mean "parameters"?'),
        ("[equations]", '[equations]\ninfected = ["I"]', "belongs at the top"),
        ("[initial]", "[units]\nbta = 'a'\n[initial]", "units.bta describes nothing"),
        ("[initial]", "[new_infections]\nE = 1\n[initial]", "new_infections.E is not for a state"),
        ("[initial]", "[disease_free]\nS = 'N'\n[initial]", "initial values such as S(0)"),
        ("[initial]", "[events]\nat = 1\n[initial]", "Write [[events]]"),
        ("[initial]", "[[events]]\nat = 'I'\nset = {beta = 0}\n[initial]", "events[0].at is fixed"),
        ("[initial]", "[[events]]\nat = 1\nset = {bta = 0}\n[initial]", 'Did you mean "beta"?'),
        ("[initial]", "[presets.mild]\nbta = 1\n[initial]", 'presets.mild: "bta"'),
        ("R = 0", f"R = {[0.0] * 5000}", "limit of 5,000 states"),
        ('["I"]', '["E"]', 'infected names "E"'),
        ("- gamma*I", "- gamma*I(t - 2)", "as in a delay, is not supported"),
        ("- gamma*I", "- gamma*I/K", "A new name goes under [parameters]"),
        ("beta = 0.5", "beta = 0.5 per day", "If it is a unit, leave it out"),
        ("beta = 0.5", 'beta = "0.5/day"', "If it is a unit, leave it out"),
        ("[equations]", "[equations]\ntime = 9", "equations.time belongs at the top"),
        ("[equations]", "[equations]\nM = 'S + I'", "move it to [definitions]"),
        ("[initial]", "[[events]]\nat = 'I > 9'\nset = {beta = 0}\n[initial]", "is a condition"),
        ("[initial]", "[[events]]\nat = 'beta < 1'\nset = {S = 0}\n[initial]", "is a condition"),
        ("[initial]", "[[events]]\nat = 2020-03-23\nset = {beta = 0}\n[initial]", "is a date"),
    ],
    ids=lambda item: item[:25],
)
def test_mistakes_name_the_file_the_key_and_the_cure(load, old, new, message):
    assert SIR.count(old) == 1
    with pytest.raises(SweepError, match=r"flu\.toml: .*" + re.escape(message)):
        load(SIR.replace(old, new))


def test_a_python_file_and_its_neighbour(load, tmp_path):
    (tmp_path / "rates.py").write_text("DECAY = 0.25", "utf-8")
    model = load(PYTHON, "decay.py")
    assert rates(pickle.loads(cloudpickle.dumps(model))) == {"x": -0.5}
    record = Flat(model).record()
    assert record["source"] == PYTHON
    assert from_record(record) is None


@pytest.mark.parametrize(
    "text, message",
    [
        ("x = 1", "makes no model"),
        ("\n1/0", "line 2 failed with ZeroDivision"),
        ("(", "SyntaxError"),
    ],
)
def test_a_python_file_that_gives_no_model(load, text, message):
    with pytest.raises(SweepError, match=message):
        load(text, "broken.py")


def test_a_record_gives_its_model_back(load):
    for model in (
        load(SIR + "[presets.mild]\nbeta = 0.3", preset="mild", infected=["I", "R"]),
        sweep.load("diarrhoea", preset="untreated"),
    ):
        again = from_record(Flat(model).record())
        assert (rates(again), again.infected) == (rates(model), model.infected)


@pytest.mark.parametrize(
    "model, message",
    [("diarrhea", 'Did you mean "diarrhoea"'), ("none.toml", "does not exist"), (3, "is a int")],
)
def test_what_is_no_model(model, message):
    with pytest.raises(SweepError, match=message):
        as_model(model)


def test_the_starter_files_run_as_they_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = CliRunner()
    assert runner.invoke(main, ["new", "work/flu"]).exit_code == 0
    done = runner.invoke(main, ["run", "work/flu-sweep.toml", "--no-plots", "--strict"])
    assert done.exit_code == 0, done.output
    with sweep.open_result("results/flu-sweep.h5") as result:
        mu = 1 / (70 * 365)
        R0 = result.beta * 0.2 / ((0.2 + mu) * (result.gamma + mu))
        np.testing.assert_allclose(result.R0, R0, rtol=1e-9)
    model = Path("work/flu.toml")
    edited = re.sub(r"# (\[\[events|at =|set =)", r"\1", model.read_text("utf-8"))
    model.write_text(edited, "utf-8")
    assert len(Flat(sweep.load(model)).events) == 1
    assert runner.invoke(main, ["new", "work/flu"]).exit_code == 2
    assert model.read_text("utf-8") == edited
