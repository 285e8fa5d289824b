"""Solving R0 for a parameter, against closed forms."""

import cloudpickle
import numpy as np
import pytest

import sweep
from sweep import Status
from sweep.studies.options import RunOptions
from sweep.studies.sweep.compute import task_of
from sweep.task import Stop

VACCINATED = "S = (1 - p)*L - m*S - b*S*I; I = b*S*I - (g + m)*I; R = p*L + g*I - m*R"
VALUES = {"p": 0, "L": 1, "m": 0.02, "b": 0.1, "g": 0.48, "S": 40, "I": 1}


def test_critical_values(build):
    model = build(VACCINATED, "I", **VALUES)
    assert sweep.critical_value(model, "p") == pytest.approx(0.9, rel=1e-14)
    assert sweep.critical_value(model, "g") == pytest.approx(4.98, rel=1e-14)
    assert sweep.critical_value(model, "I(0)") is None
    assert sweep.critical_value(model.with_values({"b": 1e-4}), "g") is None
    with pytest.raises(sweep.SweepError, match='Did you mean "g"'):
        sweep.critical_value(model, "G")


def test_the_critical_value_of_one_pathogen():
    found = sweep.critical_value("malaria-typhoid", "b_m", pathogen="malaria")
    assert found == pytest.approx(12 / 2.7788, rel=1e-4)
    assert sweep.critical_value("malaria-typhoid", "b_m") is None


@pytest.mark.parametrize(
    ("rate", "own", "expected"),
    [
        ("1.01 - (x - 5)^2", 4.95, 4.9),
        ("1.01 - (x - 5)^2", 5.02, 5.1),
        ("1e6*(1 - x)", 0.3, 1 - 1e-6),
        ("1e-6/(3 - x)", 1, 3 - 1e-6),
        ("2 if x < 3 else 0.5", 1, None),
        ("1 + x^0.1", 7, 0),
        ("-x/8", -1, -8),
        ("1e15*x", 1, 1e-15),
    ],
)
def test_hard_crossings(build, rate, own, expected):
    model = build("S = -n; I = n - I", "I", where=f"n = ({rate})*S*I", S=1, x=own)
    wanted = expected and pytest.approx(expected, rel=1e-12, abs=0)
    assert sweep.critical_value(model, "x") == wanted


def test_no_r0_is_not_no_critical_value(build):
    with pytest.raises(sweep.SweepError, match="No disease-free"):
        sweep.critical_value(build("S = 1 - b*S*I; I = b*S*I - I", "I", b=1), "b")


def test_r0_as_an_axis():
    vary = {"gamma": [0.3, 0.9], "R0": {"from": 0.5, "to": 8, "count": 16, "by": "beta"}}
    result = sweep.run("diarrhoea", sweep.grid(vary), {"peak": "peak(I)", "again": "1*R0"}, time=20)
    beta = (result.gamma + 0.09) * result.R0 * 0.09 / 15
    np.testing.assert_allclose(result.beta, beta, rtol=1e-14)
    np.testing.assert_allclose(result.again / result.R0, 1, rtol=1e-14)
    rows = {"gamma": np.repeat([0.3, 0.9], 16), "beta": beta.values.ravel()}
    direct = sweep.run("diarrhoea", sweep.table(rows), "peak(I)", time=20)
    np.testing.assert_allclose(result.peak.values.ravel(), direct.peak_I, rtol=1e-9)


def test_rows_do_not_depend_on_each_other_and_some_are_out_of_reach(build):
    design = sweep.grid({"R0": {"from": 1, "to": 2, "count": 2, "by": "g"}, "b": [0.1]})
    task = cloudpickle.loads(
        cloudpickle.dumps(task_of(build(VACCINATED, "I", **VALUES), design, "R0", RunOptions()))
    )
    rows = 10 ** np.random.default_rng(0).uniform([-2, -3], [3, 0], (1000, 2))
    worker = task.start(len(rows))
    values, status = worker(rows, Stop())
    expected = 50 * rows[:, 1] / rows[:, 0] - 0.02
    np.testing.assert_allclose(values["g"], np.where(expected < 0, np.nan, expected), rtol=1e-11)
    assert (status == np.where(expected < 0, Status.R0_UNREACHABLE, 0)).all()
    assert (np.isnan(values["R0"]) == (expected < 0)).all()
    alone = [worker(row[None], Stop())[0]["g"][0] for row in rows[:30]]
    np.testing.assert_array_equal(alone, values["g"][:30])


@pytest.mark.parametrize(
    ("by", "outputs", "message"),
    [
        ("sigma", "final(I)", 'does not depend on "sigma"'),
        ("bta", "final(I)", 'vary.R0.by: .*Did you mean "beta"'),
        ("gamma", "final(I)", "gamma"),
        ("beta", {"beta": "final(I)"}, "Rename"),
    ],
)
def test_a_bad_axis_is_refused(by, outputs, message):
    with pytest.raises(sweep.SweepError, match=message):
        vary = {"R0": {"from": 1, "to": 2, "count": 3, "by": by}, "gamma": [1, 2]}
        sweep.run("diarrhoea", sweep.grid(vary), outputs)
