import json

import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.outputs import along_run
from tests.common import ENGINES, TIGHT, central, model, run, sir

PARAMETERS = ["Lambda", "beta", "gamma", "mu"]
REFERENCE = {
    "peak(I)": [0.228969, 0.775365, -0.818675, -0.185658],
    "peak_time(I)": [0.101369, -0.933092, -0.134614, -0.033663],
    "integral(beta*S*I)": [1.175655, 0.256585, -0.230436, -0.254220],
    "equilibrium(I)": [1.243781, 0.243781, -1.129556, -0.358006],
}


@pytest.mark.parametrize(("engine", "method"), [*((e, "auto") for e in ENGINES), ("simd", "stiff")])
def test_reference_elasticities_of_diarrhoea(engine, method):
    outputs = {f"e{i}": f"elasticity({formula})" for i, formula in enumerate(REFERENCE)}
    result = run("diarrhoea", None, outputs, time=100, engine=engine, method=method, **TIGHT)
    found = [result[name].sel(parameter=PARAMETERS) for name in outputs]
    np.testing.assert_allclose(found, list(REFERENCE.values()), atol=1e-6)


def test_series_and_arithmetic_against_finite_differences():
    formula = "gamma * series(I) / peak(I) + R0"

    def value(key, x):
        return run(
            sir().with_values({key: x}), None, {"x": formula}, points=6, rtol=1e-12, atol=1e-15
        ).x

    result = sweep.elasticity(sir(), formula, parameters=["gamma", "I(0)"], points=6)
    expected = [
        central(lambda x: value("gamma", x), 0.25),
        central(lambda x: value("I(0)", x), 0.01),
    ]
    np.testing.assert_allclose(result.elasticity, expected, atol=1e-6)
    np.testing.assert_allclose(result.derivative[0] * 0.25 / result.value, result.elasticity[0])


def test_directions_may_be_taken_in_turn(monkeypatch):
    monkeypatch.setattr(along_run, "_MOST_STATES", 24)
    decay = model(
        lambda t, y, p: {"x": -p.k * y.x}, {"x": [1, 2, 3]}, {"k": [0.1, 0.2, 0.3], "u": 0}
    )
    result = sweep.elasticity(decay, "final(x)", time=2)
    expected = np.hstack([np.diag([-0.2, -0.4, -0.6]), np.zeros((3, 1)), np.eye(3)])
    np.testing.assert_allclose(result.elasticity, expected, atol=1e-8)


def test_initial_values_that_are_formulas_follow_their_parameters():
    decay = model(lambda t, y, p: {"x": -p.k * y.x}, {"x": "N^2"}, {"k": 1, "N": 3})
    np.testing.assert_allclose(sweep.elasticity(decay, "final(x)", time=1).elasticity, [-1, 2, 1])


def test_zeros_have_defined_answers():
    growth = model(lambda t, y, p: {"x": p.a - p.b + p.c}, {"x": 0}, {"a": 1, "b": 1, "c": 0})
    outputs = {"e": "elasticity(series(x), a)", "c": "elasticity(final(x), c)"}
    outputs["d"] = "derivative(final(x), c)"
    with pytest.warns(sweep.SweepWarning, match="1 of 2"):
        result = sweep.run(growth, {"b": [0.5, 1]}, outputs, time=2, points=2)
    np.testing.assert_allclose(result.e, [[0, 2], [0, np.nan]])
    np.testing.assert_allclose([result.c, result.d], [[0, 0], [2, 2]])
    assert result.status.values.tolist() == [0, sweep.Status.UNDEFINED_OUTPUT]


def test_rounding_errors_are_zero_but_small_effects_are_kept():
    values = {"a": 0.7, "b": 1e-12, "c": 1e-20}
    still = model(lambda t, y, p: {"x": -y.x}, {"x": 1}, values)
    result = sweep.elasticity(still, "exp(3*log(a))/a^3 + b + c", parameters=list(values))
    np.testing.assert_allclose(result.elasticity, [0, 1e-12, 0], rtol=1e-9)
    np.testing.assert_allclose(result.derivative, [0, 1, 1], rtol=1e-9)


def test_a_peak_at_a_corner_is_marked():
    with pytest.warns(sweep.SweepWarning):
        result = sweep.elasticity(sir(), "peak(min(S, R))", parameters="beta")
    assert result.elasticity.isnull().all() and result.status != 0


def test_the_command_ranks_them(tmp_path):
    def command(*args):
        return CliRunner().invoke(main, ["elasticity", "diarrhoea", *args])

    record = json.loads(command("--json", "--plot", str(tmp_path / "t.png")).stdout)
    assert record["value"] == pytest.approx(5.102040816)
    assert list(record["elasticities"])[:4] == ["mu", "Lambda", "beta", "gamma"]
    assert record["elasticities"]["gamma"] == pytest.approx(-0.89 / 0.98)
    assert (tmp_path / "t.png").stat().st_size
    assert command("--csv").stdout.startswith(
        "parameter,value,elasticity,derivative\nmu,0.09,-1.09"
    )
    assert r"\mu" in command("--latex").stdout
    assert command("--of", "series(I)").exit_code == 2
    assert "Choose one" in command("--csv", "--json").stderr
    assert list(json.loads(command("--json", "--parameter", "mu").stdout)["elasticities"]) == ["mu"]
    assert command("--set", "mu=0").exit_code == 1
