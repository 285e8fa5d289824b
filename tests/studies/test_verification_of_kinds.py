"""`sweep verify` on control and bifurcation results."""

import warnings

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.studies.verification import verify

SIR = """
infected = ["I"]
time = 20
parameters = { beta = 0.5, gamma = 0.25, u = 0, mu = 0.02, out = "gamma + mu" }
initial = { S = 0.99, I = 0.01 }
equations = { S = "mu - beta*(1 - u)*S*I - mu*S", I = "beta*(1 - u)*S*I - out*I" }
"""
EVENT = '[[events]]\nat = 10\nset = { I = "2*I" }'
OPTIONS = {"minimize": "integral(I + u^2)", "bounds": {"u": (0, 0.9)}, "steps": 100}


@pytest.fixture
def model(tmp_path):
    (tmp_path / "sir.toml").write_text(SIR)
    return tmp_path / "sir.toml"


def command(path):
    return CliRunner().invoke(main, ["verify", str(path)])


def miscomputed(path, name, index, change):
    """A wrong value, in a file with no checksums to show it."""
    with h5py.File(path, "r+") as file:
        file.attrs.pop("_checksums", None)
        file[name][index] = change(file[name][index])


def test_controls_are_integrated_again(model):
    path = model.with_suffix(".h5")
    sweep.optimal_control(
        model,
        {"A": [1, 2]},
        **OPTIONS | {"minimize": "integral(A*I + B*u^2)"},
        weights={"A": 1, "B": 0.5},
        outputs={"top": "peak(I)"},
        cost="integral(u^2)",
        effect="integral(I)",
        path=path,
    )
    found = verify(path, tolerance=1e-5)
    assert found.agrees and found.damage == [] and not found.notes
    assert [c.name for c in found.outputs] == [
        "objective",
        "cost",
        "effect",
        "state_S",
        "state_I",
        "top",
    ]
    miscomputed(path, "control_u", (1, 1, 20), lambda u: u + 0.3)
    outcome = command(path)
    assert outcome.exit_code == 1 and "state_I disagrees most at A=2." in outcome.stdout


def test_controls_that_are_stored_at_few_times_and_jump(model):
    model.write_text(SIR + EVENT)
    sweep.optimal_control(model, **OPTIONS, points=11, path=(path := model.with_suffix(".h5")))
    found = verify(path, tolerance=1e-5)
    assert found.agrees and "solved again" in found.notes[0]
    miscomputed(path, "objective", 1, lambda x: 1.01 * x)
    assert [c.name for c in verify(path).doubtful] == ["objective"]


@pytest.mark.slow
def test_a_goal_in_python_leaves_the_states_to_compare(model):
    goal = {"minimize": lambda t, y, p: y.I + p.u**2}
    sweep.optimal_control(model, **OPTIONS | goal, path=(path := model.with_suffix(".h5")))
    found = verify(path)
    assert found.agrees and [c.name for c in found.outputs] == ["state_S", "state_I"]


@pytest.mark.parametrize(
    "name, change, doubted",
    [
        ("state_I", lambda x: x * 1.001, "rates"),
        ("R0", lambda x: x * 1.001, "R0"),
        ("stability", lambda _: "unstable", "stability"),
        ("dominant_eigenvalue", np.negative, "dominant_eigenvalue"),
    ],
)
def test_a_wrong_point_of_a_diagram_is_found(model, name, change, doubted):
    result = sweep.bifurcate(model, {"gamma": (0.1, 0.9)}, path=(path := model.with_suffix(".h5")))
    assert command(path).exit_code == 0
    miscomputed(path, name, int(result.state_I.argmax("point")), change)
    assert verify(path).doubtful[0].name == doubted


def test_a_diagram_of_a_closed_population_that_records_no_hash(model):
    model.write_text(SIR.replace('"mu - beta*(1 - u)*S*I - mu*S"', '"out*I - beta*(1 - u)*S*I"'))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sweep.SweepWarning)
        sweep.bifurcate(model, {"gamma": (0.1, 0.9)}, path=(path := model.with_suffix(".h5")))
    with h5py.File(path, "r+") as file:
        del file.attrs["model_hash"], file.attrs["derived"], file.attrs["_checksums"]
    assert verify(path).agrees


def test_damage_too_slight_for_a_second_computation_is_reported(model):
    sweep.bifurcate(model, {"beta": (0.1, 0.9)}, path=(path := model.with_suffix(".h5")))
    with h5py.File(path, "r+") as file:
        file["R0"][7] = np.nextafter(file["R0"][7], 9)
    outcome = command(path)
    assert outcome.exit_code == 1 and "do not match for R0 " in outcome.stdout
