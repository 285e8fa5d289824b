import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import sweep
from sweep.analysis.sensitivity import variables
from sweep.cli import main
from sweep.report.drawing import draw
from sweep.report.figures.style import render
from sweep.report.kinds.sensitivity.tables import notes, tables


def equations(t, y, p):
    ishigami = jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2
    return {"y": ishigami, "z": jnp.stack([p.a + 2 * t * p.b, 0.0])}


MODEL = sweep.Model(equations, initial={"y": 0, "z": [0, 0]}, parameters=dict.fromkeys("abc", 1))
VARY = dict.fromkeys("abc", {"from": -np.pi, "to": np.pi})
OUTPUTS = {
    "y": "final(y)",
    "z": "series(z)",
    "flat": "final(z[1]) + 1",
    "faint": "1 + 1e-9*final(y)",
    "holed": "final(z[0]) + 0*c + 1e-300*sqrt(c + 3)",
}


def study(**options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sweep.sensitivity(MODEL, VARY, OUTPUTS, time=2, points=5, **options)
    assert {warning.category for warning in caught} == {sweep.SweepWarning}
    return result, [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def sobol():
    return study(runs=4096)


@pytest.fixture(scope="module")
def prcc():
    return study(method="prcc", runs=500)


def test_ishigami_through_a_model(sobol):
    result, _ = sobol
    assert result.parameter.values.tolist() == ["a", "b", "c"]
    assert result.sizes["run"] == 4096 * 5
    np.testing.assert_allclose(result.y_S1, [0.3139, 0.4424, 0], atol=0.01)
    np.testing.assert_allclose(result.y_ST, [0.5576, 0.4424, 0.2437], atol=0.01)
    assert ((result.y_ST_low < result.y_ST) & (result.y_ST < result.y_ST_high)).all()


def test_indices_over_time_and_elements(sobol):
    index = sobol[0].z_S1.sel(parameter="a")
    # z[0] = a t + b t^2, and z[1] never moves.
    np.testing.assert_allclose(index[0, 1:], 1 / (1 + index.time[1:] ** 2), atol=0.003)
    assert index[0, 0].isnull() and index[1].isnull().all()


def test_failed_runs_are_counted_and_their_groups_left_out(sobol):
    result, messages = sobol
    failed = (result.c < -3).values
    used = 5 * (~failed.reshape(-1, 5).any(axis=1)).sum()
    assert (result.holed_used, result.y_used) == (used, len(failed))
    (message,) = [m for m in messages if m.startswith("holed:")]
    assert f"{failed.sum():,} of 20,480 runs" in message and f"rest on {used:,} runs" in message
    np.testing.assert_allclose(result.holed_ST, [0.2, 0.8, 0], atol=0.01)


def test_each_doubt_is_warned_of_and_kept(sobol, prcc):
    for result, messages in (sobol, prcc):
        assert set(notes(result)) <= set(messages)
        assert any(re.match("flat: It is constant", m) for m in messages)
        assert any(re.match("faint: .* solver's tolerance", m) for m in messages)
        assert not any(m.startswith("z:") for m in messages)
    assert any(re.match("y: It is far from monotone in (a, )?b,", m) for m in prcc[1])


def indices_of(method, x, y, tolerance=None, **coords):
    data = xr.Dataset({"y": (("run", *coords), y)}, {"a": ("run", x[0]), "b": ("run", x[1])})
    data = data.assign_coords(coords).assign_attrs(time="[0.0, 1.0]")
    return data.merge(
        variables.IndexEstimator(method, ["a", "b"], 0.95).variables(data, "y", tolerance)
    )


def test_ranks_among_runs_that_died_out_are_doubted():
    random = np.random.default_rng(0)
    x = random.random((2, 400))
    exact = np.exp(-40 * x[0] - x[1])
    # A few runs are large, so the output as a whole varies by far more than the tolerance.
    solved = exact + 1e-9 * random.standard_normal(400)
    (note,) = notes(indices_of("prcc", x, solved, (1e-6, 1e-9)))
    assert "Many runs lie within the solver's tolerance" in note
    assert not notes(indices_of("prcc", x, exact, (1e-6, 1e-30)))
    # Runs that tie exactly, as at a peak time of 0, are no error of the solver's.
    assert not notes(indices_of("prcc", x, np.maximum(x[0] - 0.5, 0), (1e-6, 1e-9)))


@pytest.mark.parametrize("method", ["sobol", "prcc"])
def test_an_output_with_no_value_is_not_told_to_raise_runs(method):
    (note,) = notes(indices_of(method, np.ones((2, 64)), np.full(64, np.nan)))
    assert note.startswith("y: No run gave it a value")


def test_a_series_is_ranked_after_its_start():
    x = np.random.default_rng(0).random((2, 200))
    y = np.column_stack([x[0], x[1] + 0.05 * x[0]])
    table = tables(indices_of("prcc", x, y, time=[0.0, 1.0]))["y_indices"]
    assert [(str(row[0]), row[1]) for row in table.rows] == [("b", 1), ("a", 1)]
    assert tables(indices_of("prcc", x, x[0]))["y_indices"].rows[0][-1] == "< 1e-300"


def test_a_figure_carries_the_doubts_about_its_own_output(prcc):
    figures = draw(prcc[0].drop_vars([name for name in prcc[0] if name.startswith(("z", "f"))]))
    assert re.fullmatch("It is far from monotone in (a, )?b", figures["y_indices"].get_suptitle())
    missing = int((prcc[0].c < -3).sum())
    assert figures["holed_indices"].get_suptitle() == f"{missing} of 500 runs gave no value"


def test_a_spread_that_takes_a_share_past_one_is_warned_of():
    model = sweep.load("diarrhoea", set={"p": 0.9})
    # The rate gamma passes 1 too, which is no fault.
    with pytest.warns(sweep.SweepWarning, match="spread takes p up to 1.08") as caught:
        sweep.sensitivity(model, outputs="p + gamma", spread="20%", runs=8)
    assert len(caught) == 1
    one = sweep.sensitivity(model, outputs="2*gamma", spread="20%", parameters="gamma", runs=8)
    assert one.parameter.values.tolist() == ["gamma"]


def test_prcc_has_signs_and_p_values(prcc):
    result = prcc[0].sel(time=1).isel({prcc[0].z.dims[1]: 0})
    assert (result.z_prcc[:2] > 0.9).all() and (result.z_pvalue[:2] < 1e-100).all()
    assert result.z_prcc_low[2] < 0 < result.z_prcc_high[2]
    assert prcc[0].holed_used == (prcc[0].c >= -3).sum()


@pytest.mark.parametrize("block", [500, 1500, 3000])
def test_a_large_output_read_in_blocks_gives_the_same(prcc, monkeypatch, block):
    monkeypatch.setattr(variables, "BLOCK", block)
    found = variables.IndexEstimator("prcc", ["a", "b", "c"], 0.95).variables(prcc[0], "z", None)
    np.testing.assert_allclose(found.z_prcc, prcc[0].z_prcc, atol=1e-12)


def test_a_file_holds_the_indices_and_is_not_taken_for_another_study(prcc, tmp_path):
    options = {"method": "prcc", "runs": 500, "path": tmp_path / "study.h5"}
    study(**options)
    with xr.open_dataset(options["path"], engine="h5netcdf") as stored:
        xr.testing.assert_equal(stored.y_prcc, prcc[0].y_prcc)
        assert notes(stored) == notes(prcc[0])
    assert set(notes(prcc[0])) <= set(study(**options)[1])
    with pytest.raises(sweep.SweepError, match="confidence was 0.95, now 0.9"):
        study(**options, confidence=0.9)


def test_tables_are_ranked_and_a_constant_output_has_none(sobol):
    found = tables(sobol[0])
    assert [str(row[0]) for row in found["y_indices"].rows] == ["a", "b", "c"]
    assert "flat_indices" not in found
    name, _, time, first, *_ = found["z_indices"].rows[1]
    assert (str(name), time, first) == ("a", 0.5, pytest.approx(0.8, abs=0.003))


def test_figures_show_the_indices_or_a_message(sobol):
    result = sobol[0].drop_vars([name for name in sobol[0] if name.startswith(("faint", "holed"))])
    figures = draw(result)
    bars = [bar.get_width() for bar in figures["y_indices"].axes[0].patches]
    np.testing.assert_array_equal(bars, [*result.y_S1.values, *result.y_ST.values])
    (axes,) = figures["flat_indices"].axes
    assert "constant" in axes.texts[0].get_text() and not axes.patches
    line = figures["z_indices"].axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.z_S1.sel(parameter="b")[0])
    assert "z_bands" in figures
    assert render(figures["z_indices"], "svg").startswith(b"<?xml")


def test_an_experiment_with_a_spread_and_an_axis_of_r0(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        """
        model = "diarrhoea"
        sensitivity = { method = "prcc", spread = "10%", initial = true }
        vary = { R0 = { from = 2, to = 6, by = "beta" } }
        design = { runs = 64 }
        outputs = { R0 = "R0", peak = "peak(I)" }
        solver = { method = "tsit5" }
    """,
        "utf-8",
    )
    outcome = CliRunner().invoke(main, ["run", "study.toml", "-o", "study.h5", "--no-plots"])
    assert outcome.exit_code == 0, outcome.output
    result = sweep.open_result("study.h5")
    assert {"R0", "mu", "I(0)"} < set(result.parameter.values) and "beta" not in result.parameter
    assert 0.081 < result.mu.min() < 0.0815 and 0.0985 < result.mu.max() < 0.099
    assert result.peak_prcc.sel(parameter="R0") > 0.9
    assert "coefficients of peak" in outcome.stdout
    outcome = CliRunner().invoke(main, ["report", "study.h5", "--parts", "parts"])
    assert outcome.exit_code == 0, outcome.output
    assert {"peak_indices.pdf", "peak_indices.tex"} < {p.name for p in tmp_path.glob("parts/*")}
    assert "uniform, from 0.081 to 0.099 " in (tmp_path / "parts/varied.tex").read_text("utf-8")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"vary": None}, "needs ranges"),
        ({"initial": True}, "needs ranges"),
        ({"method": "sobel"}, 'Did you mean "sobol"'),
        ({"confidence": 95}, "between 0 and 1"),
        ({"runs": 4}, "needs 8"),
        ({"method": "prcc", "runs": 6}, "needs 7"),
        ({"spread": 0.1, "parameters": ["A"]}, 'Did you mean "a"'),
        ({"spread": 0.1, "parameters": [1]}, "list of names"),
        ({"vary": {"a": [1]}}, "one value"),
        ({"outputs": {"u": "final(y)", "u_ST": "peak(y)"}}, '"u_ST" is a name'),
        ({"outputs": {"parameter": "final(y)"}}, '"parameter" is a name'),
        ({"outputs": "elasticity(final(y))"}, "Name one parameter"),
    ],
)
def test_mistakes_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.sensitivity(MODEL, **{"vary": VARY, "path": tmp_path / "x.h5"} | options)
    assert not list(tmp_path.iterdir())
