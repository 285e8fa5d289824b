"""Inputs, matrices from files, and labels. The references are SciPy's interpolants."""

import datetime
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.interpolate import PchipInterpolator, make_interp_spline

import sweep
from sweep.cli import main
from sweep.compiler import Graph, substitute
from sweep.compiler.vector_math import _interval
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from tests.common import ENGINES, TIGHT, run

TIMES = np.array([0, 0.001, 3, 3.5, 11, 20, 30])
VALUES = np.array([1, 2, 0.4, 0.4, 0.9, 3, 0.7])
CURVES = {
    "step": make_interp_spline(TIMES, VALUES, k=0),
    "linear": make_interp_spline(TIMES, VALUES, k=1),
    "smooth": PchipInterpolator(TIMES, VALUES),
}
RAINY = """
start = 2020-02-27
time = 2020-03-05
infected = ["I"]
inputs = { rain = { file = "rain.csv", between = "linear" } }
parameters = { q = 0.1, C = { file = "contacts.csv" } }
initial = { S = { file = "census.csv" }, I = [1, 0] }
dims = { S = "age", I = "age", C = ["age", "age"] }
equations = { S = "-q*rain*S*(C @ I)/100", I = "q*rain*S*(C @ I)/100 - I/4" }
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filling(**keys):
    """x' = k rain, so that x is the integral of the input."""
    rain = {"times": TIMES, "values": VALUES, "between": "linear"} | keys
    return sweep.Model(
        lambda t, y, p: {"x": p.k * p.rain},
        initial={"x": 0},
        parameters={"k": 1},
        inputs={"rain": rain},
    )


def rainy(text=RAINY):
    folder = Path("study")
    folder.mkdir(exist_ok=True)
    (folder / "rain.csv").write_text("date,rain\n2020-02-27,2\n2020-03-01,5\n2020-03-05,1\n")
    (folder / "contacts.csv").write_text(",young,old\nyoung,9,4\nold,2,6\n")
    (folder / "census.csv").write_text("age,people\nyoung,30\nold,70\n")
    (folder / "model.toml").write_text(text)
    return "study/model.toml"


@pytest.mark.parametrize(
    "between, engine, method",
    [
        ("step", "simd", "auto"),
        ("linear", "simd", "stiff"),
        *(("smooth", engine, "auto") for engine in ENGINES),
    ],
)
def test_an_input_and_its_integral_are_those_of_scipy(between, engine, method):
    curve, times = CURVES[between], np.union1d(TIMES, np.linspace(0, 30, 13))
    outputs = {"seen": "series(rain)", "x": "final(x)", "slope": "derivative(final(x), k)"}
    options = {"times": times, "time": 30, "engine": engine, "method": method}
    result = run(filling(between=between), None, outputs, **options)
    assert result.seen.values == approx(curve(times), rel=1e-9)
    # Each piece is a polynomial, which a step that ends on its knots integrates exactly.
    area = VALUES[:-1] @ np.diff(TIMES) if between == "step" else float(curve.integrate(0, 30))
    assert [result.x.item(), result.slope.item()] == approx([area, area], rel=1e-9)


@pytest.mark.parametrize("between", ["linear", "smooth"])
def test_a_periodic_input_joins_its_end_to_its_start(between):
    times, values = np.concatenate([TIMES + 35 * k for k in range(-3, 4)]), np.tile(VALUES, 7)
    curve = PchipInterpolator(times, values)
    curve = curve if between == "smooth" else make_interp_spline(times, values, k=1)
    model = filling(between=between, period=35)
    result = run(model, None, {"x": "final(x)", "seen": "series(rain)"}, time=[-40, 68])
    assert result.seen.values == approx(curve(result.time.values), rel=1e-9)
    assert result.x.item() == approx(curve.integrate(-40, 68), rel=1e-9)


def test_ten_years_of_daily_values_make_no_larger_a_graph_than_ten():
    days = np.arange(3653.0)
    values = np.random.default_rng(0).random(len(days))
    short, long = (filling(times=days[:n], values=values[:n]) for n in (10, len(days)))
    assert ModelGraph.of(Flat(long)).size == ModelGraph.of(Flat(short)).size
    result = run(long, {"k": [1, 2]}, {"x": "final(x)"}, time=days[-1])
    assert result.x.values == approx(np.trapezoid(values) * np.array([1, 2]), rel=1e-9)


@settings(max_examples=60, deadline=None)
@given(st.sets(st.floats(-1e6, 1e6, width=32), min_size=1, max_size=30), st.floats())
def test_the_compiled_search_finds_the_interval(knots, other):
    knots, graph = np.array(sorted(knots)), Graph()
    found = _interval(knots, x := graph.input("x"))
    for number in [other, *knots, *np.nextafter(knots, -np.inf)]:
        count = substitute([found], {x: graph.const(number)})[0].value
        assert count == np.count_nonzero(knots <= number)


def test_an_input_has_a_gradient_in_a_function():
    total = sweep.function(filling(), "final(x)", time=30, **TIGHT)
    assert jax.grad(lambda k: total({"k": k}))(2.0) == approx(np.trapezoid(VALUES, TIMES))


def test_nothing_is_extrapolated_unasked():
    for outputs, time in [("final(x)", 31), ("final(x)", [-1, 30]), ("equilibrium(x)", 30)]:
        with pytest.raises(sweep.SweepError, match="inputs.rain has values from t = 0 to 30"):
            sweep.run(filling(), None, outputs, time=time)
    held = run(filling(outside="hold"), None, {"x": "final(x)"}, time=[-2, 40])
    assert held.x.item() == approx(2 + np.trapezoid(VALUES, TIMES) + 7)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"between": "cubic"}, "step, linear, smooth"),
        ({"times": TIMES[::-1]}, "20 after 30"),
        ({"values": [1, 2]}, "one number for each time"),
        ({"period": 7}, "one period at most"),
        ({"period": 40, "outside": "hold"}, "Keep one"),
        ({"file": "rain.csv"}, "either"),
        ({"times": [datetime.date(2020, 3, 1)], "values": [1]}, "start = 2020-03-01"),
    ],
)
def test_a_mistake_in_an_input_is_named(keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        filling(**keys)


def test_r0_takes_an_input_at_its_time_and_shows_its_name():
    from sweep.analysis.r0 import formula

    model = sweep.load(rainy())
    at_one = max(np.linalg.eigvals(0.4 * np.array([[0.31], [0.7]]) * [[9, 4], [2, 6]]))
    assert sweep.r0(model, time=3) == approx(5 * at_one)
    assert "rain" in formula.text(formula.equations(Flat(model)).rates["I[0]"])
    with pytest.raises(sweep.SweepError, match="needed at t = 8"):
        sweep.r0(model, time=8)


def test_dates_of_events_and_of_the_end_are_times():
    model = sweep.load(rainy(RAINY + "[[events]]\nat = 2020-03-02\nset = { q = 0 }"))
    flat = Flat(cloudpickle.loads(cloudpickle.dumps(model)))
    assert (flat.span(), flat.event_times(flat.p, flat.y0).tolist()) == ((0, 7), [4])


def test_a_result_keeps_the_data_and_knows_when_they_have_changed():
    def cli(*words):
        return CliRunner().invoke(main, words)

    command = ["run", rainy(), "--measure", "left=final(S)", "-o", "out.h5", "--no-plots"]
    assert cli(*command).exit_code == 0
    Path("study/rain.csv").write_text("date,rain\n2020-02-27,2\n2020-03-05,1\n")
    assert "rain" in cli(*command).stderr
    for path in Path("study").iterdir():
        path.unlink()
    assert cli("verify", "out.h5").exit_code == 0
    assert "left[young],left[old]" in cli("export", "out.h5").stdout


def test_a_transposed_matrix_keeps_its_labels_on_the_right_axes():
    path = rainy(RAINY.replace('["age", "age"]', '["age", "contact"]'))
    result = run(path, None, {"T": "transpose(C) + 0*final(q)"})
    assert result["T"].sel(age="young", contact="old") == 4


def test_groups_in_another_order_are_refused_or_put_in_the_order_of_the_labels():
    path = rainy()
    Path("study/census.csv").write_text("age,people\nold,70\nyoung,30\n")
    with pytest.raises(sweep.SweepError, match='initial.S has "old" as group 1'):
        sweep.load(path)
    model = sweep.load(rainy(RAINY + 'labels = { age = ["old", "young"] }'))
    assert model.initial["S"].tolist() == [70, 30]
    assert model.parameters["C"].tolist() == [[6, 2], [4, 9]]
