"""Curves in the plane of two parameters, against closed forms."""

import warnings

import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep.analysis.equilibria import plane
from sweep.cli import main
from sweep.errors import SweepError
from sweep.store import save
from sweep.studies.bifurcation import compute

TREATED = """
infected = ["I"]
parameters = { beta = 0.67, gamma = 0.2, r = 0.5 }
initial = { S = 60, I = 40 }

[flows]
"S -> I" = "beta*S*I/100"
"I -> S" = "gamma*I + r*I/(1 + 0.03*I)"
"""
RANGES = {
    "beta": {"from": 0.1, "to": 1.2, "count": 30},
    "r": {"from": 0.02, "to": 0.8, "count": 30},
}


def curves(model, ranges, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sweep.SweepWarning)
        result = sweep.bifurcate(model, ranges, **options)
    return {kind: [x[name].values for name in ranges] for kind, x in result.groupby("curve")}


def assert_spans(values, low, high):
    assert [values.min(), values.max()] == pytest.approx([low, high], abs=2e-3 * (high - low))
    assert np.diff(np.sort(values)).max() < (high - low) / 15


@pytest.fixture(scope="module")
def treated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    (folder / "m.toml").write_text(TREATED)
    return folder, curves(folder / "m.toml", RANGES, path=folder / "plane.h5")


def test_a_fold_leaves_the_threshold_where_the_bifurcation_turns_backward(treated):
    """The endemic quadratic has a double root, which is positive from r = 0.1."""
    assert set(found := treated[1]) == {"threshold", "fold"}
    beta, r = found["threshold"]
    assert beta == pytest.approx(0.2 + r, rel=1e-9)
    assert_spans(r, 0.02, 0.8)
    beta, r = found["fold"]
    assert beta == pytest.approx((np.sqrt(3 * r) + np.sqrt(3 * r + 2.4)) ** 2 / 16, rel=1e-9)
    assert_spans(r, 0.1, 0.8)


def test_a_finished_diagram_is_recognised_and_another_is_not(treated, monkeypatch):
    folder, found = treated
    monkeypatch.setattr(compute, "PlaneCurves", None)
    again = curves(folder / "m.toml", RANGES, path=folder / "plane.h5")
    assert np.array_equal(again["fold"], found["fold"])
    with pytest.raises(SweepError, match="force"):
        monkeypatch.undo()
        sweep.bifurcate(folder / "m.toml", {"beta": RANGES["beta"]}, path=folder / "plane.h5")


def test_the_commands_take_a_diagram_in_two_parameters(treated, monkeypatch):
    monkeypatch.chdir(treated[0])
    for words in "verify plane.h5", "export plane.h5 -o p.csv", "report plane.h5", "show plane.h5":
        done = CliRunner().invoke(main, words.split())
        assert done.exit_code == 0, done.output
    assert "fold" in (treated[0] / "p.csv").read_text()
    assert "plane of" in (treated[0] / "report.html").read_text(encoding="utf-8")


def test_verification_finds_points_that_are_off_their_curves(treated):
    moved = sweep.open_result(treated[0] / "plane.h5").load()
    moved = moved.assign_coords(beta=moved.beta * 1.001)
    save(moved, treated[0] / "moved.h5")
    done = CliRunner().invoke(main, ["verify", str(treated[0] / "moved.h5")])
    assert done.exit_code not in (0, 2), done.output


def test_a_hopf_curve_has_no_neutral_saddles_and_follows_formulas():
    """The endemic trace is 0 at beta = 0.005 + 1/(K - 100). At beta = 0.008 + 0.8/K the
    disease-free one is 0 too, but that is a saddle."""
    model = sweep.Model(
        None,
        flows={"-> S": "0.3*S - c*S^2", "S -> I": "beta*S*I/(1 + 0.01*S)", "I ->": "0.5*I"},
        initial={"S": 300, "I": 5},
        parameters={"beta": 0.008, "K": 400, "c": "0.3/K"},
        infected=["I"],
    )
    beta = {"from": 0.004, "to": 0.02, "count": 30}
    found = curves(model, {"beta": beta, "K": {"from": 200, "to": 1000, "scale": "log"}})
    assert set(found) == {"threshold", "hopf"}
    for kind, exact in ("threshold", lambda K: 0.5 / K), ("hopf", lambda K: 1 / (K - 100)):
        beta, K = found[kind]
        assert beta == pytest.approx(0.005 + exact(K), rel=1e-9)
        assert_spans(K, 200, 1000)


def test_a_hopf_curve_ends_on_a_fold_at_a_bogdanov_takens_point():
    """The normal form about (2, 2) has folds at a = b^2/4, and Hopf points at a = 0 for b < 0."""

    def equations(t, y, p):
        u, v = y.X - 2, y.Y - 2
        return {"X": v, "Y": p.a + p.b * u + u**2 - u * v}

    model = sweep.Model(equations, initial={"X": 1.5, "Y": 2}, parameters={"a": 0, "b": -0.5})
    found = curves(model, {"a": [-0.2, 0.3], "b": [-0.8, 0.6]})
    a, b = found["fold"]
    assert a == pytest.approx(b**2 / 4, abs=1e-9)
    assert_spans(b, -0.8, 0.6)
    a, b = found["hopf"]
    assert a == pytest.approx(0, abs=1e-9)
    assert_spans(b, -0.8, 0)


def test_a_fold_in_a_closed_population_is_no_hopf_point():
    """beta S I = 1 and S + (1 + 1/omega) I = 1 have a double root at beta = 4 (1 + 1/omega)."""
    omega = 0.517938
    model = sweep.Model(
        None,
        flows={"S -> I": "beta*S*I^2", "I -> R": "I", "R -> S": "omega*R"},
        initial={"S": 0.8, "I": 0.2, "R": 0},
        parameters={"beta": 30, "omega": omega},
    )
    found = sweep.bifurcate(model, {"beta": {"from": 1, "to": 100, "count": 30}})
    assert found.beta[found.bifurcation == "fold"].values == pytest.approx([4 + 4 / omega])
    assert (found.bifurcation == "Hopf").sum() == 1


def test_the_threshold_of_two_strains_turns_a_corner(monkeypatch):
    monkeypatch.setattr(plane, "_SLICES", ())
    model = sweep.Model(
        None,
        flows={
            "-> S": 1,
            "S ->": "S",
            "S -> I": "a*S*I",
            "S -> J": "b*S*J",
            "I ->": "I",
            "J ->": "2*J",
        },
        initial={"S": 1, "I": 0.1, "J": 0.1},
        parameters={"a": 2, "b": 1},
        infected=["I", "J"],
    )
    a, b = curves(model, {"a": [0, 3], "b": [0, 3]})["threshold"]
    assert np.maximum(a, b / 2) == pytest.approx(1, rel=1e-9)
    assert_spans(a, 0, 1)
    assert_spans(b, 0, 2)
    with pytest.raises(SweepError, match="R0 is from 2 to 3"):
        sweep.bifurcate(model, {"a": [2, 3], "b": [0, 1]})
