"""Published and reference solutions, and what is made of them."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.control.convergence import Outcome
from sweep.report.drawing import draw
from sweep.report.figures import style
from sweep.report.kinds.control import tables as control_tables

EXPERIMENT = Path(__file__).parents[2] / "experiments" / "control-typhoid.toml"
# By CasADi with IPOPT: objective, new infections, control cost, and Ic, I and C at the end.
TYPHOID = {
    "none": (10898.1727, 6713.5, 0, 205.0, 686.3, 179.1),
    "u1": (3913.3867, 707.2, 2110.3, 57.7, 169.4, 41.8),
    "u2": (10826.4574, 6728.2, 53.4, 187.8, 678.9, 182.9),
    "u3": (5529.3794, 3659.5, 1544.3, 116.1, 273.4, 37.0),
    "u1+u2": (3896.8757, 703.1, 2114.5, 57.1, 168.1, 41.9),
    "u1+u3": (3379.8820, 756.9, 1838.1, 50.1, 133.5, 32.9),
    "u2+u3": (5291.3376, 3486.1, 1690.1, 102.2, 254.6, 36.3),
    "u1+u2+u3": (3333.1233, 736.5, 1858.8, 48.5, 130.3, 32.6),
}


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    path = tmp_path_factory.mktemp("control") / "typhoid.h5"
    ran = CliRunner().invoke(main, ["run", str(EXPERIMENT), "-o", str(path), "--no-plots"])
    assert ran.exit_code == 0, ran.output
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        return ran.stdout, dataset.load()


@pytest.fixture(scope="module")
def typhoid(command):
    return command[1]


def assert_typhoid(result):
    expected = np.array(list(TYPHOID.values()))
    assert result.strategy.values.tolist() == list(TYPHOID) and result.converged.all()
    np.testing.assert_allclose(result.objective, expected[:, 0], rtol=1e-7)
    found = [result.effect, result.cost, *(result[f"state_{s}"][:, -1] for s in ("Ic", "I", "C"))]
    np.testing.assert_allclose(np.transpose(found), expected[:, 1:], atol=0.06)
    assert result.residual.max() <= 1e-6 and result.grid_error.max() < 1e-9
    assert result.control_u1.max() == 0.9 and result.control_u1.min() == 0
    assert not result.control_u2.sel(strategy="u1+u3").any()


def test_typhoid_by_the_sweep(typhoid):
    assert_typhoid(typhoid)
    assert typhoid.iterations.max() < 30
    assert typhoid.costate_I.dims == ("strategy", "time") and not typhoid.costate_I[:, -1].any()


@pytest.mark.slow
def test_typhoid_by_shooting():
    problem = tomllib.loads(EXPERIMENT.read_text("utf-8"))["control"]
    assert_typhoid(sweep.optimal_control("typhoid-carrier", **problem, method="shooting"))


def test_costate_is_the_price_of_one_more_case(typhoid):
    problem = tomllib.loads(EXPERIMENT.read_text("utf-8"))["control"]
    # As a command, to share the code that the fixture compiled.
    problem["experiment"] = ""
    model = sweep.load("typhoid-carrier")
    more, fewer = (
        sweep.optimal_control(model.with_values({"I(0)": start}), **problem).objective
        for start in (200.1, 199.9)
    )
    np.testing.assert_allclose(typhoid.costate_I[:, 0], (more - fewer) / 0.2, rtol=1e-4)


def test_screening_alone_is_dominated(command):
    printed, result = command
    assert result.strategy[result.dominated.astype(bool)].values.tolist() == ["u2"]
    extended = result.strategy[result.extendedly_dominated.astype(bool)].values.tolist()
    assert extended == ["u1", "u3", "u2+u3"]
    assert result.icer.sel(strategy="u1+u3") == pytest.approx(1838.1 / (6713.5 - 756.9), rel=1e-4)
    (line,) = [line for line in printed.splitlines() if line.startswith("u2 ") and "domin" in line]
    assert line.endswith(" dominated") and "3333.12" in printed


def test_figures(typhoid):
    figures = draw(typhoid)
    assert set(figures) == {"states", "controls", "strategies", "convergence", "cost-effectiveness"}
    assert [len(axes.lines) for axes in figures["states"].axes] == [8] * 6
    assert [len(axes.lines) for axes in figures["controls"].axes] == [4] * 3
    np.testing.assert_array_equal(
        figures["states"].axes[2].lines[0].get_ydata(), typhoid.state_I[0]
    )
    assert style.render(figures["cost-effectiveness"], "svg").startswith(b"<?xml")


def tuberculosis(t, y, p):
    mu, sensitive, resistant = 0.0143, 13 * y.I1 / 30000, 0.029 * y.I2 / 30000
    lapsed = (1 - p.u2) * y.I1
    return {
        "S": 429 - (sensitive + resistant + mu) * y.S,
        "T": 2 * p.u1 * y.L1 + y.I1 - 0.5 * lapsed - (sensitive + resistant + mu) * y.T,
        "L1": sensitive * (y.S + y.T) + 0.4 * lapsed - (mu + 0.5 + 2 * p.u1 + resistant) * y.L1,
        "L2": 0.1 * lapsed + resistant * (y.S + y.L1 + y.T) - (mu + 1) * y.L2,
        "I1": 0.5 * y.L1 - (mu + 1) * y.I1,
        "I2": y.L2 - mu * y.I2,
    }


def test_two_strain_tuberculosis_by_both_methods():
    """Jung, Lenhart and Feng (2002)."""
    initial = {"S": 19000, "T": 250, "L1": 9000, "L2": 500, "I1": 1000, "I2": 250}
    result = sweep.optimal_control(
        sweep.Model(tuberculosis, initial=initial, parameters={"u1": 0, "u2": 0}),
        minimize="integral(L2 + I2 + 25*u1^2 + 250*u2^2)",
        bounds={"u1": (0.05, 0.95), "u2": (0.05, 0.95)},
        time=5,
        method="both",
    )
    best = result.sel(strategy="u1+u2")
    np.testing.assert_allclose([best.objective, best.objective_shooting], 5152.07310, rtol=1e-7)
    assert best.disagreement < 1e-8 and 0 < best.disagreement_controls < 1e-4
    assert not result.control_u1.sel(strategy="none").any()
    assert control_tables.tables(result)["methods"].rows[1][3] == "converged"
    assert not control_tables.notes(result)
    result["disagreement"][1] = 0.02
    assert "local optimum" in control_tables.notes(result)[0]


def sir(t, y, p):
    infection = 0.5 * (1 - p.u) * (1 - p.v) * y.S * y.I
    return {"S": -infection, "I": infection - 0.25 * y.I}


SIR = sweep.Model(sir, initial={"S": 0.99, "I": 0.01}, parameters={"u": 0, "v": 0}, time=100)


def lockdown(budget):
    return sweep.optimal_control(
        SIR,
        minimize="integral(0.5*(1 - u)*S*I)",
        bounds={"u": (0, 0.5)},
        subject_to=["integral(u) <= budget"],
        weights={"budget": budget},
        method="shooting",
    )


def test_lockdown_on_a_budget_is_bang_bang():
    best = lockdown(10).sel(strategy="u")
    assert best.converged and best.objective == pytest.approx(0.594903, rel=1e-5)
    locked = best.time[best.control_u > 0.25].values
    np.testing.assert_allclose(locked[[0, -1]], [14.18, 34.18], atol=0.15)
    assert np.isin(best.control_u, [0, 0.5]).mean() > 0.99


def test_infeasible_constraint():
    message = r'"integral\(u\) <= budget" seems infeasible.* by 100% of its size'
    with pytest.warns(sweep.SweepWarning, match=message):
        result = lockdown(-1)
    assert result.outcome.values.tolist() == [Outcome.CONVERGED, Outcome.INFEASIBLE]
    assert np.isnan(result.objective[1])
    assert "not converged" in draw(result)["strategies"].axes[0].get_yticklabels()[1].get_text()


def test_cross_terms_products_and_state_dependent_weights():
    result = sweep.optimal_control(
        SIR,
        minimize="integral(I + 0.1*(1 + S)*(u^2 + 1.5*u*v + 2*v^2 + u^4))",
        bounds={"u": (0, 0.9), "v": (0, 0.9)},
        steps=200,
        method="both",
    ).sel(strategy="u+v")
    assert result.converged and result.outcome_shooting == Outcome.CONVERGED
    assert result.disagreement < 1e-6 and result.disagreement_controls < 1e-2
