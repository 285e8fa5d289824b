import itertools
import json
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import sweep
from sweep.cli import main
from tests.analysis.equilibria import equilibrium_models as models

TREATMENT = """
infected = ["I"]
[parameters]
beta = 0.009
idle = 1
[initial]
S = 100
I = 5
cases = 0
[equations]
S = "10 - beta*S*I - 0.1*S"
I = "beta*S*I - 0.2*I - I/(1 + 0.5*I)"
cases = "beta*S*I"
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "treatment.toml").write_text(TREATMENT, "utf-8")
    return lambda line: CliRunner().invoke(main, line.split())


def special(dataset, kind, name=None):
    values = dataset[name or dataset.attrs["parameter"]].values
    return np.unique(values[dataset["bifurcation"].values == kind])


def stretches(dataset):
    return [
        [word for word, _ in itertools.groupby(branch["stability"].values) if word != "marginal"]
        for _, branch in dataset.groupby("branch")
    ]


def test_through_a_fold_to_a_file_and_a_figure(command, tmp_path):
    result = command("bifurcate treatment.toml --vary beta=0.002:0.016 -o b.h5")
    assert result.exit_code == 0, result.output
    assert (
        re.search("endemic +stable +0.00578749 +fold", result.stdout)
        and "0.00578749" in result.stdout
    )
    assert {path.name for path in tmp_path.glob("*.png")} == {"b-bifurcation.png", "b-R0.png"}
    dataset = xr.load_dataset("b.h5", engine="h5netcdf")
    assert special(dataset, "fold") == pytest.approx([0.005787492383], rel=1e-9)
    assert special(dataset, "fold", "state_I") == pytest.approx([10.36068], rel=1e-6)
    assert special(dataset, "branch point") == pytest.approx([0.012], rel=1e-12)
    assert stretches(dataset) == [["stable", "unstable"], ["unstable", "stable"]]
    np.testing.assert_allclose(dataset["R0"], dataset["beta"] * 100 / 1.2, rtol=1e-12)
    endemic = dataset.isel(point=(dataset["state_I"] > 0) & (dataset["bifurcation"] == ""))
    for beta, level in zip(endemic["beta"].values, endemic["state_I"].values, strict=True):
        assert np.abs(models.treatment_levels(beta) / level - 1).min() < 1e-9

    lines = sweep.plot(dataset)["bifurcation"].axes[0].lines
    styles = {line.get_linestyle(): line for line in lines if line.get_ydata().max() > 0}
    assert styles["--"].get_ydata().max() == styles["-"].get_ydata().min()
    assert styles["--"].get_ydata().max() == pytest.approx(10.36068)
    assert command("show b.h5").exit_code == command("export b.h5").exit_code == 0
    other = command("bifurcate treatment.toml --vary beta=0.002:0.011 -o b.h5 --no-plots")
    assert other.exit_code == 2 and "--force" in other.stderr


def test_a_branch_that_meets_no_other_in_the_range():
    dataset = sweep.bifurcate(models.saturated_treatment(), {"beta": (0, 0.01)})
    assert stretches(dataset) == [["stable"], ["unstable", "stable"]]
    assert special(dataset, "fold") == pytest.approx([0.005787492383], rel=1e-9)


def test_a_hopf_point():
    dataset = sweep.bifurcate(models.cycling(), {"K": {"from": 0.2, "to": 5, "scale": "log"}})
    assert special(dataset, "Hopf") == pytest.approx([3], rel=1e-10)
    assert special(dataset, "branch point") == pytest.approx([1], rel=1e-10)
    assert stretches(dataset) == [["unstable"], ["stable", "unstable"], ["stable", "unstable"]]


def test_a_closed_loop_of_equilibria():
    def isola(t, y, p):
        return {"x": 1 - (y.x - 2) ** 2 - p.a**2}

    model = sweep.Model(isola, initial={"x": 1}, parameters={"a": 0})
    dataset = sweep.bifurcate(model, {"a": (-2, 2)})
    assert special(dataset, "fold") == pytest.approx([-1, 1], rel=1e-10)
    assert set(dataset["branch"].values) == {0}


def test_two_strains_exchange_through_coexistence():
    def strains(t, y, p):
        free, takeover = 1 - y.A - y.B, y.A * y.B
        return {"A": (p.beta * free - 1) * y.A - takeover, "B": (2 * free - 1) * y.B + takeover}

    model = sweep.Model(strains, initial={"A": 0.1, "B": 0.1}, parameters={"beta": 3})
    dataset = sweep.bifurcate(model, {"beta": (0.5, 8)})
    # A arrives at beta = 1 alone, and at 3 beside B; B can always come in beside A.
    assert special(dataset, "branch point") == pytest.approx([1, 3], rel=1e-10)
    both = dataset.isel(point=(dataset["state_A"] > 0) & (dataset["state_B"] > 0))
    np.testing.assert_allclose(both["state_A"], (both["beta"] - 3) / (both["beta"] - 1), rtol=1e-8)
    assert len(set(both["branch"].values)) == 1


def test_totals_that_move_with_the_parameter_and_families():
    model = models.closed_with_deaths().with_values({"omega": 0.1, "delta": 0})
    dataset = sweep.bifurcate(model, {"S(0)": (100, 2000)})
    endemic = dataset.isel(point=dataset["state_I"] > 0)
    np.testing.assert_allclose(endemic["state_S"], (endemic["S(0)"] + 10) / 3, rtol=1e-10)
    dataset = sweep.bifurcate(models.closed_sir(), {"beta": (0.1, 1)})
    assert special(dataset, "branch point") == pytest.approx([0.25], rel=1e-10)
    assert stretches(dataset) == [["stable", "unstable"]]


def test_a_state_that_vanishes_at_the_end_of_the_range():
    dataset = sweep.bifurcate("diarrhoea", {"p": (0, 1)})
    endemic = dataset.isel(point=dataset["state_I"] > 0)
    assert (endemic["p"].min(), endemic["p"].max()) == (0, 1)
    np.testing.assert_allclose(endemic["state_T"], endemic["p"] * 7.553413089 / 0.2, 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bifurcate treatment.toml --vary bta=0:1", 'Did you mean "beta"?'),
        ("bifurcate treatment.toml --vary beta=1:1", "two different ends"),
        (
            "bifurcate treatment.toml --vary beta=0:1 --vary idle=0:1 --vary r=0:1",
            "one parameter or two",
        ),
        ("bifurcate treatment.toml --vary beta=0:1:log", "both ends positive"),
        ("bifurcate treatment.toml --vary beta=0:1 -o b.png", "End the name in .h5"),
        ("analyze treatment.toml --by bta", 'Did you mean "beta"?'),
    ],
)
def test_mistakes(command, line, message):
    result = command(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_analyze_as_json(command):
    result = command("analyze treatment.toml --json")
    assert (result.exit_code, result.stderr) == (0, "")
    record = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (record["R0"], record["critical_value"]) == pytest.approx((0.75, 0.012))
    assert (record["bifurcation"], record["bifurcation_parameter"]) == ("backward", "beta")
    # a = 2 (beta dS/dI + 0.5) with dS/dI = -12, and b = S.
    assert record["coefficients"] == pytest.approx([2 * (0.5 - 0.012 * 12), 100])
    assert record["K"] == [[pytest.approx(0.75)]]
    free, _, endemic = record["equilibria"]
    assert (free["kind"], free["stability"]) == ("disease-free", "stable")
    np.testing.assert_allclose(free["eigenvalues"], [[0, 0], [-0.1, 0], [-0.3, 0]])
    assert endemic["state"]["cases"] is None


def test_analyze_as_text(command):
    result = command("analyze diarrhoea --by sigma")
    assert (result.exit_code, result.stderr) == (0, "")
    for line in [
        "R0 = 5.102040816",
        "R0 = Lambda*beta/(mu*(gamma + mu))",
        "No value of sigma gives R0 = 1",
        "12.30612245",
        "A stable spiral.",
        "-0.229592 + 0.555956i",
    ]:
        assert line in result.stdout


def test_analyze_shows_the_equilibria_where_r0_is_refused(command, tmp_path):
    imports = TREATMENT.replace('I = "beta', 'I = "0.01 + beta')
    (tmp_path / "imports.toml").write_text(imports, "utf-8")
    result = command("analyze imports.toml")
    assert result.exit_code == 2 and "has no R0" in result.stderr
    assert "endemic 3" in result.stdout and "R0 =" not in result.stdout


def test_the_default_parameter_is_a_rate_and_not_a_size_that_ties_with_it():
    def sis(t, y, p):
        infection = p.beta * y.S * y.I / p.N
        return {"S": p.N**2 - infection - y.S, "I": infection - 2 * y.I}

    values = {"initial": {"S": 9, "I": 1}, "parameters": {"N": 3, "beta": 1}}
    assert sweep.analyze(sweep.Model(sis, infected=["I"], **values)).bifurcation_parameter == "beta"


def test_analyze_derives_no_formulas_for_a_large_model(command, monkeypatch):
    monkeypatch.setattr("sweep.cli.analyze._MOST_SYMBOLIC", 0)
    result = command("analyze treatment.toml")
    assert "R0 = 0.75" in result.stdout and "too large" in result.stdout
    assert "25.58609808" in result.stdout and "LaTeX" not in result.stdout


def test_analyze_gives_r0_before_it_refuses_too_many_states(command, monkeypatch):
    monkeypatch.setattr("sweep.analysis.equilibria.dynamics.MOST_STATES", 2)
    result = command("analyze treatment.toml")
    assert result.exit_code == 2 and "R0 = 0.75" in result.stdout
    assert "has 3 states" in result.stderr
