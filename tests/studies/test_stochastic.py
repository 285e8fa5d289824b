"""Stochastic sweeps against exact distributions, and through files, commands and figures."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import integrate, linalg, stats

import sweep
from sweep import SweepError, SweepWarning
from sweep.cli import main
from sweep.report.kinds.stochastic import replicates
from sweep.runner import pieces
from sweep.status import Status
from tests.common import run

MANY = {"replicates": 20_000}
LEAP = {"method": "leap", "step": 0.05}
BOTH = pytest.mark.parametrize("method", [{}, LEAP], ids=["exact", "leap"])
SIZE = {"size": "final(R)"}
SCHOOL = """
time = 40
parameters = { beta = 0.6, gamma = 0.3 }
initial = { S = 28, I = 2, R = 0 }
flows = { "S -> I" = "beta*S*I/30", "I -> R" = "gamma*I" }
"""


def flows(rates, initial, parameters=None, **options):
    return sweep.Model(None, flows=rates, initial=initial, parameters=parameters or {}, **options)


def sir(**options):
    rates = {"S -> I": "beta*S*I/30", "I -> R": "gamma*I"}
    values = {"beta": 0.6, "gamma": 0.3}
    return flows(rates, {"S": 28, "I": 2, "R": 0}, values, time=40, infected=["I"], **options)


def assert_law(values, chances):
    """Pearson's test against the chances of 0, 1, 2, ..., with the rare ones pooled."""
    values, chances = np.ravel(values), np.asarray(chances)
    assert (values == np.rint(values)).all()
    seen = np.bincount(values.astype(int), minlength=len(chances))[: len(chances)]
    common = chances * values.size > 10
    seen, expected = seen[common], values.size * chances[common]
    rest = values.size - seen.sum(), max(values.size - expected.sum(), 1)
    score = ((seen - expected) ** 2 / expected).sum() + (rest[0] - rest[1]) ** 2 / rest[1]
    assert score < stats.chi2.isf(1e-5, common.sum())


def assert_poisson(values, mean):
    assert_law(values, stats.poisson.pmf(np.arange(400), mean))


def assert_mean(values, mean):
    values = np.ravel(values)
    assert values.mean() == pytest.approx(mean, abs=4.5 * values.std() / values.size**0.5)


def test_an_sis_follows_its_master_equation():
    i = np.arange(13)
    generator = np.diag((0.08 * i * (12 - i))[:-1], 1) + np.diag(0.5 * i[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    model = sweep.Model(
        lambda t, y, p: {"S": 0.5 * y.I - 0.08 * y.S * y.I, "I": 0.08 * y.S * y.I - 0.5 * y.I},
        initial={"S": 10, "I": 2},
        infected=["I"],
    )
    result = run(model, None, {"x": "series(I)"}, time=9, times=[1, 9], stochastic=MANY)
    for time in 1, 9:
        assert_law(result.x.sel(time=time), linalg.expm(time * generator)[2])


def test_a_replicate_is_the_same_in_every_release():
    result = run(sir(), None, SIZE, stochastic={"replicates": 8, "seed": 2**40 + 1})
    assert result["size"].values.tolist() == [28, 14, 29, 20, 14, 2, 24, 2]


@BOTH
def test_a_replicate_depends_on_its_seed_row_and_number_alone(method):
    def sizes(count, outputs=SIZE, seed=1, **options):
        keys = method | {"replicates": count, "seed": seed}
        return run(sir(), {"beta": [0.6, 0.6]}, outputs, stochastic=keys, **options)["size"].values

    many = sizes(300, threads=2)
    assert (sizes(37, threads=1) == many[:, :37]).all()
    more = {"x": "at(I, 3)", "y": "per_interval(cos(t)*I)", "z": "peak(I)"}
    assert (sizes(300, SIZE | more, points=9) == many).all()
    assert (many[0] != many[1]).mean() > 0.7 and (sizes(300, seed=2) != many).mean() > 0.7


def test_rates_that_change_in_time_give_poisson_counts():
    """Each state counts the arrivals at one rate, so its mean is that rate's integral."""
    rates = {
        "-> A": "0.1*(1 + cos(t))",
        "-> B": "3000*exp(-((t - 13)/0.001)^2)",
        "-> C": "40 if 7 <= t < 7.1 else 0",
        "-> D": "rain",
    }
    rain = {"times": [0, 5, 5.5, 6, 20], "values": [0, 0, 8, 0, 0], "between": "linear"}
    model = flows(rates, dict.fromkeys("ABCD", 0), inputs={"rain": rain})
    result = run(model, time=20, stochastic=MANY)
    means = {"A": 2 + 0.1 * np.sin(20), "B": 3 * np.pi**0.5, "C": 4, "D": 4}
    for name, mean in means.items():
        assert_poisson(result[f"final_{name}"], mean)


def test_outputs_that_read_the_time_are_followed_between_jumps():
    """X is 1 until a death at the time integral(X), so all is known from that."""
    outputs = {
        "life": "integral(X)",
        "wave": "integral(X*cos(3*t))",
        "pulse": "integral(X*exp(-((t - 0.5)/0.01)^2))",
        "top": "peak(X*t*exp(-t))",
        "when": "peak_time(X*t*exp(-t))",
        "parts": "per_interval(X*t)",
    }
    model = flows({"X ->": "0.5*X"}, {"X": 1})
    result = run(model, None, outputs, time=6, points=4, stochastic={"replicates": 200})
    life = result.life.values
    np.testing.assert_allclose(result.wave, np.sin(3 * life) / 3, atol=1e-7)
    pulse = 0.01 * np.pi**0.5 * stats.norm.cdf(life, 0.5, 0.01 / 2**0.5)
    np.testing.assert_allclose(result.pulse, pulse, atol=1e-7)
    top = np.minimum(life, 1)
    np.testing.assert_allclose(result.top, top * np.exp(-top), rtol=1e-6)
    np.testing.assert_allclose(result.when, top, atol=1e-3)
    totals = np.minimum(life[:, None], [0, 2, 4, 6]) ** 2 / 2
    np.testing.assert_allclose(result.parts, np.diff(totals, prepend=0), atol=1e-9)


@BOTH
def test_an_event_changes_counts_and_rates(method):
    events = [{"at": 2, "set": {"X": "X + 30"}}, {"at": 3, "set": {"mu": 0.1}}]
    model = flows({"X ->": "mu*X"}, {"X": 0}, {"mu": 0.2}, events=events)
    outputs = {"then": "at(X, 2)", "end": "final(X)", "top": "peak_time(X)"}
    result = run(model, None, outputs, time=5, stochastic=MANY | method)
    assert (result.then == 30).all() and (result.top == 2).all()
    alive = 0.99**20 * 0.995**40 if method else np.exp(-0.4)
    assert_law(result.end, stats.binom.pmf(range(31), 30, alive))


def test_an_event_that_moves_a_share_keeps_whole_numbers_the_total_and_the_mean():
    events = [{"at": at, "set": {"S": "0.99*S", "V": "V + 0.01*S"}} for at in (1, 2)]
    model = flows({"S -> V": "k*S"}, {"S": 30, "V": 0}, {"k": 0}, events=events)
    with pytest.warns(SweepWarning, match="between two whole numbers"):
        result = sweep.run(model, time=3, stochastic=MANY)
    assert (result.final_S + result.final_V == 30).all()
    assert_law(result.final_V, [0.7 * 0.7, 0.7 * 0.3 + 0.3 * 0.71, 0.3 * 0.29])


def test_conditions_are_tested_after_every_jump():
    """X rises by 1 at the rate 1, so it is k after a gamma time, and falls to 0 on reaching 5."""
    model = flows({"-> X": "1"}, {"X": 0}, events=[{"when": "X >= 5", "set": {"X": 0}}])
    conditions = {"a": "X >= 2", "b": "X > 2", "c": "X == 4", "d": "X > 5", "e": "X + t > 0.5"}
    outputs = {name: f"first_time({x})" for name, x in conditions.items()}
    outputs |= {"top": "peak(X)", "X": "at(X, 6)", "area": "integral(X < 2, 0, 0.5)"}
    result = run(model, None, outputs, time=40, stochastic={"replicates": 5000})
    for name, k in {"a": 2, "b": 3, "c": 4}.items():
        assert stats.kstest(result[name], stats.gamma(k).cdf).pvalue > 1e-4
    assert (result.d == np.inf).all() and (result.top == 5).all()
    assert_mean(result.e, 1 - np.exp(-0.5))
    assert_law(result.X, stats.poisson.pmf(np.arange(50), 6).reshape(-1, 5).sum(axis=0))
    slow = result.sel(replicate=result.c > 0.5)
    np.testing.assert_allclose(slow.area, np.minimum(slow.a, 0.5), rtol=1e-12)


@BOTH
def test_a_repeating_event_and_a_count_of_cases(method):
    model = sweep.Model(
        lambda t, y, p: {"I": -0.2 * y.I, "R": 0.2 * y.I, "C": 0.2 * y.I},
        initial={"I": 0, "R": 0, "C": 0},
        events=[{"at": 0, "every": 2, "until": 4, "set": {"I": "I + 5", "R": 0}}],
    )
    outputs = {"all": "final(I + C)", "gone": "final(C)", "over": "first_time(C == 15)"}
    result = run(model, None, outputs, time=30, stochastic=method | {"replicates": 2000})
    assert (result["all"] == 15).all() and (np.isfinite(result.over) == (result.gone == 15)).all()
    assert_mean(result.gone, 15 - 5 * np.exp(-0.2 * np.array([30, 28, 26])).sum())


def test_leaps_in_a_large_population_follow_the_equations():
    rates = {"-> S": "1e4", "S -> I": "6e-7*S*I", "I -> R": "0.2*I", "I ->": "0.1*I"}
    model = flows(rates, {"S": 990_000, "I": 10_000, "R": 0})
    keys = {"method": "leap", "step": 0.01, "replicates": 50}
    result = run(model, None, {"I": "series(I)"}, time=30, points=4, stochastic=keys)

    def field(t, y):
        return [1e4 - 6e-7 * y[0] * y[1], 6e-7 * y[0] * y[1] - 0.3 * y[1]]

    exact = integrate.solve_ivp(field, (0, 30), [990e3, 1e4], t_eval=result.time, rtol=1e-9).y[1]
    np.testing.assert_allclose(result.I.mean("replicate"), exact, rtol=0.01)


def test_long_leaps_share_out_those_who_are_there():
    model = flows({"I -> R": "3*I", "I -> D": "I"}, {"I": 20, "R": 0, "D": 0})
    with pytest.warns(SweepWarning, match="a stay in I lasts only 0.25"):
        result = sweep.run(model, time=1, stochastic=MANY | {"method": "leap", "step": 1})
    assert (result.final_R + result.final_D == 20).all()
    assert_law(result.final_D, stats.binom.pmf(range(21), 20, 0.25))


def test_a_series_reads_the_counts_after_a_leap_that_ends_at_its_time():
    model = flows({"-> X": "1e5"}, {"X": 0})
    keys = {"method": "leap", "step": 0.1, "replicates": 3}
    result = run(model, None, {"X": "series(X)"}, time=2.1, points=8, stochastic=keys)
    np.testing.assert_allclose(result.X.mean("replicate"), 1e5 * result.time, rtol=0.02)


@BOTH
def test_a_flow_stops_when_there_is_nobody_to_take(method):
    model = flows({"S -> V": "0.9", "V ->": "0.1*V/(S + V)"}, {"S": 4, "V": 0})
    result = run(model, time=2000, stochastic=method | {"replicates": 20})
    assert not result.final_S.any() and not result.final_V.any()


def test_failed_replicates_say_why():
    model = flows({"-> X": "k*X"}, {"X": 1}, {"k": 1})
    with pytest.warns(SweepWarning, match='method = "leap"'):
        keys = {"replicates": 2}
        result = sweep.run(model, {"k": [0, -1, 9]}, time=9, stochastic=keys, max_steps=1000)
    assert result.status.T.values.tolist() == [[0, Status.BELOW_ZERO, Status.TOO_MANY_JUMPS]] * 2
    assert result.final_X.isnull().values.tolist() == [[False] * 2, [True] * 2, [True] * 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": sir().with_values({"S(0)": 0.9, "I(0)": 0.1})}, "proportions"),
        ({"design": {"I(0)": [1, 2.5]}}, r"I\(0\) is 2.5 where"),
        ({"outputs": "elasticity(peak(I), beta)"}, "no derivatives"),
        ({"outputs": "equilibrium(I)"}, "never comes to an equilibrium"),
        ({"outputs": "R0"}, "left to chance"),
        ({"outputs": {"replicate": "final(R)"}}, "same name"),
        ({"engine": "diffrax"}, 'need the "simd" engine'),
        ({"precision": "float32"}, 'need the "simd" engine'),
        ({"method": "stiff"}, "differential equations"),
        ({"stochastic": {"method": "leap"}}, "step is missing"),
        ({"stochastic": {"step": 0.1}}, "takes no steps"),
        ({"stochastic": LEAP | {"step": 1e-9}}, "Lengthen the step"),
        ({"stochastic": {"replicates": 0}}, "whole number from 1"),
        ({"stochastic": {"seed": 0.5}}, "whole number from 0"),
        ({"stochastic": {"replicate": 5}}, 'Did you mean "replicates"'),
        ({"stochastic": True}, "Give a table"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(SweepError, match=message):
        sweep.run(**{"model": sir(), "stochastic": {}} | arguments)


def test_flows_in_doubt_are_refused():
    model = sweep.Model(
        lambda t, y, p: {"X": p.r * y.X * (1 - y.X / 50)}, initial={"X": 5}, parameters={"r": 1}
    )
    with pytest.raises(SweepError, match=r"in doubt.*\[flows\]"):
        sweep.run(model, stochastic={})


def test_a_run_resumes_within_a_row(tmp_path, monkeypatch):
    design, path = sweep.sample({"beta": {"from": 0.3, "to": 1}}, 3), tmp_path / "x.h5"
    keys, compute = {"replicates": 500}, pieces.Recipe.compute

    def interrupted(self, worker, source, span, stop):
        if span.start:
            raise KeyboardInterrupt
        return compute(self, worker, source, span, stop)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pieces.Recipe, "compute", interrupted)
        run(sir(), design, SIZE, stochastic=keys, path=path, threads=1)
    with pytest.warns(SweepWarning, match="unfinished"), sweep.open_result(path) as part:
        assert 0 < part.runs_done < 500
        assert replicates.moments(part, "size", {}).number.tolist() == [part.runs_done, 0, 0]
    with pytest.raises(SweepError, match="stochastic.seed was 0, now 1"):
        run(sir(), design, SIZE, stochastic=keys | {"seed": 1}, path=path)
    whole = run(sir(), design, SIZE, stochastic=keys)
    xr.testing.assert_equal(run(sir(), design, SIZE, stochastic=keys, path=path), whole)
    assert whole.beta.values.tolist() == design.rows(0, 3)[:, 0].tolist()


def test_moments_are_joined_across_blocks(monkeypatch):
    monkeypatch.setattr(replicates, "BLOCK", 14)
    x = np.random.default_rng(0).normal(1e6, 1, (2, 100))
    x[0, :10], x[1, 50] = np.inf, np.nan
    dims = "run", "replicate"
    found = replicates.moments(xr.Dataset({"x": (dims, x), "status": (dims, x < 0)}), "x", {})
    good = [row[np.isfinite(row)] for row in x]
    np.testing.assert_allclose(found.mean, [row.mean() for row in good], rtol=1e-14)
    np.testing.assert_allclose(found.error, [stats.sem(row) for row in good], rtol=1e-8)
    assert found.never.tolist() == [10, 0]


def test_the_commands_on_a_stochastic_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "school.toml").write_text(SCHOOL)
    (tmp_path / "x.toml").write_text(
        'model = "school.toml"\nvary = { beta = [0.6] }\nstochastic = { replicates = 50 }\n'
        'outputs = { size = "final(R)", I = "series(I)" }'
    )

    def command(line):
        done = CliRunner().invoke(main, line.split())
        assert done.exit_code == 0, done.output
        return done.output

    printed = command("run x.toml -o x.h5 --no-plots")
    with sweep.open_result("x.h5") as result:
        sizes = result["size"].values.ravel()
    assert f"{sizes.mean():.6g}" in printed and f" {stats.sem(sizes):.2g} " in printed
    assert "replicates 50" in command("show x.h5")
    assert "Verified" in command("verify x.h5")
    rows = command("export x.h5 --variable size").splitlines()
    assert rows[:2] == ["beta,replicate,size,status", f"0.6,0,{sizes[0]},0"] and len(rows) == 51
    command("report x.h5 -o x.html")
    page = (tmp_path / "x.html").read_text("utf-8")
    assert all(x in page for x in ("MC error", "The distribution of size", "quantile bands"))


@pytest.mark.parametrize(
    ("flag", "cure"),
    [
        ("--seed 8", "seed = 8"),
        ("--runs 9", "replicates = 9"),
        ("--method leap", 'method = "leap"'),
    ],
)
def test_a_flag_that_is_meant_for_the_replicates_shows_their_key(tmp_path, flag, cure):
    file = tmp_path / "x.toml"
    file.write_text('model = "diarrhoea"\noutputs = ["final(I)"]\n[stochastic]')
    done = CliRunner().invoke(main, ["run", str(file), *flag.split()])
    assert done.exit_code == 2 and f"{cure} under [stochastic]" in done.output


def test_a_yes_or_no_is_drawn_as_its_chance():
    outputs = SIZE | {"major": "final(R) > 10"}
    result = sweep.run(sir(), {"beta": [0.4, 0.9]}, outputs, stochastic={"replicates": 50})
    drawn = sweep.plot(result)
    assert "median" in drawn["size"].axes[0].get_legend_handles_labels()[1]
    (axes,) = drawn["major"].axes
    assert axes.get_legend_handles_labels()[1] == ["mean"]
    np.testing.assert_allclose(
        axes.lines[0].get_ydata().astype(float), result["major"].mean("replicate")
    )
    assert not (drawn["major-histogram"].axes[0].get_xticks() % 1).any()
