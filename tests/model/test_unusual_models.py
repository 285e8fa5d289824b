"""Schedules written with a remainder, infinite parameters, and models without states."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import sweep
from sweep.cli import main
from tests.common import ENGINES, TIGHT, run

WEEKLY = """
infected = ["I"]
initial = { I = 1 }
parameters = { beta = 0.02, week = 7 }
equations = { I = "beta*(1 if t % week < 5 else 0.5)*I - 0.01*I" }
new_infections = { I = "beta*(1 if t % week < 5 else 0.5)*I" }
"""
LOGISTIC = """
time = 10
parameters = { r = 0.1, K = inf, caps = [1, inf], twice = "2*K" }
initial = { x = 2 }
equations = { x = "r*x*(1 - x/K)" }
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    Path("model.toml").write_text(text)
    return "model.toml"


def cli(*words):
    done = CliRunner().invoke(main, words)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.parametrize("engine", ENGINES)
def test_a_weekly_schedule_switches_on_time_also_before_zero(engine):
    outputs = {"weekdays": "integral(t % 7 < 5)", "I": "final(I)"}
    result = run(saved(WEEKLY), None, outputs, time=[-70, 70], engine=engine)
    assert result.weekdays.item() == approx(100, rel=1e-9)
    assert result.I.item() == approx(math.exp(0.02 * (100 + 20) - 1.4), rel=1e-6)


def test_a_remainder_is_printed_as_one():
    from sweep.analysis.r0 import formula
    from sweep.model import Flat
    from sweep.report.mathml import markup

    rate = formula.equations(Flat(sweep.load(saved(WEEKLY)))).rates["I"]
    assert "(t % week) < 5" in formula.text(rate)
    assert r"t \bmod \mathit{week}" in formula.latex(rate)
    assert "<mo>mod</mo>" in markup(rate)


def test_an_infinite_capacity_is_no_limit_and_has_no_elasticity():
    outputs = {"x": "final(x)", "r": "elasticity(final(x), r)", "K": "elasticity(final(x), K)"}
    result = run(saved(LOGISTIC), None, outputs, **TIGHT)
    assert [result[name].item() for name in outputs] == approx([2 * math.e, 1, 0])


def test_a_result_with_an_infinite_parameter_is_valid_json_and_is_verified():
    model = saved(LOGISTIC.replace("K = inf", "K = 10"))
    cli("run", model, "--set", "K=inf", "--measure", "final(x)", "-o", "out.h5", "--no-plots")
    record = json.loads(cli("show", "out.h5", "--json"), parse_constant=pytest.fail)
    assert record["fixed"]["K"] == record["fixed"]["caps"][1] == math.inf
    with sweep.open_result("out.h5") as result:
        assert json.loads(result.attrs["fixed"], parse_constant=pytest.fail) == record["fixed"]
    cli("verify", "out.h5")


@pytest.mark.parametrize(
    "old, new", [("K = inf", 'K = "1/0"'), ("K = inf", "K = nan"), ("x = 2", "x = inf")]
)
def test_only_a_parameter_is_infinite_and_only_on_purpose(old, new):
    with pytest.raises(sweep.SweepError, match="finite"):
        sweep.load(saved(LOGISTIC.replace(old, new)))


def test_a_model_without_states_gives_its_definitions():
    model = saved('parameters = { r = 0.1 }\ndefinitions = { cases = "exp(r*t)" }')
    assert sweep.simulate(model, times=[0, 5, 10]).cases.values == approx(np.exp([0, 0.5, 1]))
