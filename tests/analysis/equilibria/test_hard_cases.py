"""Folds that are hard to see, totals that counters hold, and states that no run reaches."""

import numpy as np
import pytest

import sweep
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.equilibrium import described
from sweep.analysis.equilibria.search import Search
from sweep.model import Flat

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def loaded(equations, initial, parameters="", infected='"I"', more=""):
        lines = [f"infected = [{infected}]", f"parameters = {{ {parameters} }}", more]
        lines += [f"initial = {{ {initial} }}", "[equations]"]
        lines += [f'{state} = "{rate}"' for state, rate in equations.items()]
        (tmp_path / "model.toml").write_text("\n".join(lines), "utf-8")
        return sweep.load(tmp_path / "model.toml")

    return loaded


def folds(model, **vary):
    branches = sweep.bifurcate(model, vary)
    return sorted(branches[next(iter(vary))].values[branches["bifurcation"].values == "fold"])


def levels(model, **values):
    return [found.state["I"] for found in sweep.equilibria(model.with_values(values))[1:]]


@pytest.mark.parametrize("a", [1.20005, 1.21, 1.26, 1000])
def test_a_fold_of_one_equation_however_near_the_threshold(load, a):
    model = load({"I": "beta*(1 - I)*I - 0.2*I - I/(1 + a*I)"}, "I = 0.1", f"beta = 1, a = {a}")
    x = np.roots([0.2, 2, -(1 + a)]).max()
    fold = (0.2 + 1 / x) / (1 - (x - 1) / a)
    assert folds(model, beta=(0.1, 3)) == pytest.approx([fold], rel=1e-12)
    for beta in fold + (1.2 - fold) * np.array([1e-3, 0.5, 0.99]):
        expected = np.roots([-a * beta, a * (beta - 0.2) - beta, beta - 1.2])
        assert levels(model, beta=beta) == pytest.approx(sorted(expected), rel=1e-3)
    assert not levels(model, beta=fold * (1 - 1e-10))
    assert sweep.analyze(model).bifurcation == "backward"


@pytest.mark.parametrize("treatment", ["min(I, cap)", "(I if I < cap else cap)"])
@pytest.mark.parametrize("cap", [0.02, 1, 6])
def test_folds_at_the_corner_of_a_cap_and_beyond_it(load, treatment, cap):
    equations = {"S": "10 - beta*S*I - 0.1*S", "I": f"beta*S*I - 0.2*I - {treatment}"}
    model = load(equations, "S = 100, I = 5", f"beta = 0.009, cap = {cap}")

    def beta_at(level):
        leaving = 0.2 * level + np.minimum(level, cap)
        return 0.1 * leaving / (level * (10 - leaving))

    corner, smooth = beta_at(cap), beta_at(np.geomspace(cap, (10 - cap) / 0.201, 10**5)).min()
    assert folds(model, beta=(0.002, 0.05)) == pytest.approx([smooth, corner], rel=1e-7)
    for beta in corner * (1 - np.array([1e-3, 1e-7])):
        assert beta_at(np.array(levels(model, beta=beta))) == pytest.approx([beta] * 3, rel=1e-10)
    assert len(levels(model, beta=corner * (1 + 1e-7))) == 1


def test_a_corner_that_is_no_fold_is_passed(load):
    model = load({"I": "beta*(1 - I)*I - I - 20*max(I - 0.2, 0)"}, "I = 0.1", "beta = 2")
    branches = sweep.bifurcate(model, {"beta": (0.5, 4)})
    assert set(branches["bifurcation"].values) == {"", "branch point"}
    assert branches["state_I"].max() == pytest.approx(np.roots([-4, -17, 4]).max())


def test_a_direction_where_no_single_rate_reaches_the_threshold(load):
    equations = {"I": "(1 - I - J)*(a*I + b*J) - I", "J": "I - J"}
    model = load(equations, "I = 0.1, J = 0", "a = 3, b = 2", '"I", "J"')
    analysis = sweep.analyze(model)
    assert (analysis.bifurcation, analysis.critical_value) == ("forward", None)
    assert "Multiplying a and b by 0.2 gives R0 = 1" in analysis.reason
    assert sweep.analyze(model, by="a").bifurcation is None


def test_counters_keep_their_share_of_a_conserved_total(load):
    equations = {"S": "-0.001*S*I + (1 - p)*I/4", "I": "0.001*S*I - I/4", "R": "p*I/4", "P": "0"}
    model = load(equations, "S = 690, I = 10, R = 300, P = 50", "p = 0")
    free, endemic = sweep.equilibria(model)
    assert free.state == pytest.approx({"S": 700, "I": 0, "R": 300, "P": 50})
    assert endemic.state == pytest.approx({"S": 250, "I": 450, "R": 300, "P": 50})


TOTAL = {"N": "10 - 0.01*N - 0.05*I", "R": "0.14*I - 0.01*R"}
BESIDE = {"S": "10 - 0.6*S*I/N - 0.01*S", "I": "0.6*S*I/N - 0.2*I"}


@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        (TOTAL | {"E": "6e-4*(N - E - I - R)*I - 0.2*E", "I": "0.19*E - 0.2*I"}, "E = 0, R = 0"),
        (TOTAL | BESIDE, "S = 700, R = 0"),
        ({"N": TOTAL["N"]} | BESIDE, "S = 600"),
    ],
)
def test_no_run_has_more_infected_than_people(load, equations, initial):
    infected = '"E", "I"' if "E" in equations else '"I"'
    model = load(equations, f"N = 1000, I = 300, {initial}", infected=infected)
    assert not [text for text in sweep.analyze(model).warnings if "negative" in text]


def test_a_total_that_does_not_hold_its_parts_can_become_negative(load):
    model = load(TOTAL | BESIDE | {"N": "10 - 0.01*N - 0.5*I"}, "N = 1000, S = 700, I = 300, R = 0")
    with pytest.warns(sweep.SweepWarning, match="N can become negative"):
        sweep.analyze(model)


def groups(count):
    def sirs(t, y, p):
        infection = p.q * y.S * (p.C @ (y.I / (y.S + y.I + y.R)))
        return {
            "S": 0.01 * y.R - infection,
            "I": infection - 0.2 * y.I,
            "R": 0.2 * y.I - 0.01 * y.R,
        }

    distance = np.abs(np.arange(count)[:, None] - np.arange(count))
    initial = {"S": np.full(count, 999.0), "I": np.ones(count), "R": np.zeros(count)}
    parameters = {"q": 0.1, "C": 1 / (1 + distance)}
    return sweep.Model(sirs, initial=initial, parameters=parameters, infected=["I"])


def test_many_groups_against_iterating_on_the_force_of_infection():
    model, share = groups(14), np.full(14, 0.1)
    for _ in range(500):
        force = 0.1 * model.parameters["C"] @ share
        share = force / (0.2 + 21 * force)
    _, endemic = described(Search(Dynamics(Flat(model))), None)
    assert [endemic.state[f"I[{i}]"] for i in range(14)] == pytest.approx(1000 * share, rel=1e-10)
    assert (endemic.stability, endemic.neutral) == ("stable", 14)


def test_too_many_states_and_none_are_refused():
    with pytest.raises(sweep.SweepError, match="1,503 states.*up to 1,500"):
        sweep.analyze(groups(501))
    with pytest.raises(sweep.SweepError, match="has no states"):
        sweep.analyze(sweep.Model(lambda t, y, p: {}, initial={}))
