import json
import shutil
import warnings

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.studies.verification import verify

TOML = """
infected = ["I"]
parameters = { beta = 0.5, gamma = 0.25 }
initial = { S = "1 - I(0)", I = 0.01 }
equations = { S = "-beta*S*I", I = "beta*S*I - gamma*I" }
presets.slow = { gamma = 0.1 }
"""
PYTHON = """
import pathlib
import sweep

pathlib.Path(__file__).with_name("ran").touch()
model = sweep.Model(
    lambda t, y, p: {"S": -p.beta * y.S * y.I, "I": p.beta * y.S * y.I - p.gamma * y.I},
    initial={"S": "1 - I(0)", "I": 0.01},
    parameters={"beta": 0.5, "gamma": 0.25},
    infected=["I"],
)
"""
GRID = {"beta": np.linspace(0.3, 2, 5), "I(0)": [0.01, 0.02, 0.05]}
OUTPUTS = {"peak": "peak(I)", "I": "series(I)", "root": "final(S) * sqrt(beta - 0.5)"}


def run(model, path, design=GRID, outputs=OUTPUTS, **options):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        sweep.run(model, design, outputs, time=40, points=5, method="tsit5", path=path, **options)
    return path


def command(*arguments):
    return CliRunner().invoke(main, ["verify", *map(str, arguments)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verify")
    (folder / "sir.toml").write_text(TOML, "utf-8")
    (folder / "sir.py").write_text(PYTHON, "utf-8")
    return folder


@pytest.fixture(scope="module")
def original(folder):
    shutil.copy(folder / "sir.toml", gone := folder / "gone.toml")
    path = run(sweep.load(gone, preset="slow", set={"gamma": 0.2}), folder / "toml.h5")
    gone.unlink()
    return path


@pytest.fixture
def result(original, tmp_path):
    return shutil.copy(original, tmp_path)


def test_a_good_result_is_verified_from_the_file_alone(result):
    found = verify(result)
    assert (found.stored_engine, found.engine, found.rtol) == ("simd", "diffrax", 1e-8)
    assert [(c.name, c.compared) for c in found.outputs] == [("peak", 15), ("I", 15), ("root", 12)]
    assert all(0 < c.disagreement < 1e-4 for c in found.outputs)
    assert (found.failed, found.recovered) == (3, 0)
    outcome = command(result)
    assert outcome.exit_code == 0 and "Verified" in outcome.stdout


@pytest.mark.parametrize("factor", [1.01, np.nan, np.inf])
def test_one_wrong_number_is_found_and_placed(result, factor):
    with h5py.File(result, "r+") as file:
        file["I"][4, 1, 1] *= factor
    outcome = command(result)
    assert outcome.exit_code == 1
    assert lines_with(outcome.stdout, "disagrees") == ["I disagrees most at beta=2, I(0)=0.02."]


def lines_with(text, word):
    return [line for line in text.splitlines() if word in line]


def test_a_loose_tolerance_is_exposed_on_request(folder, tmp_path):
    path = run(folder / "sir.toml", tmp_path / "loose.h5", rtol=1e-3, atol=1e-3)
    assert command(path, "--tolerance", 1e-6).exit_code == 1


def test_growth_from_far_below_atol_is_found_and_the_advice_cures_it(tmp_path):
    # Where infected states are named, no others are followed below atol.
    (model := tmp_path / "growth.toml").write_text(
        'infected = ["I"]\nparameters.k = 11.5\ninitial = { x = 1e-200, I = 0 }\n'
        'equations = { x = "k*x", I = "-I" }',
        "utf-8",
    )
    lost = verify(path := run(model, tmp_path / "lost.h5", None, "final(x)"))
    assert lost.outputs[0].again == pytest.approx(1e-200 * np.exp(11.5 * 40), rel=1e-4)
    outcome = command(path)
    assert outcome.exit_code == 1 and "--atol 1e-300" in outcome.stdout
    assert verify(run(model, tmp_path / "kept.h5", None, "final(x)", atol=1e-300)).agrees


def test_a_result_from_diffrax_is_checked_on_simd(folder, tmp_path):
    found = verify(run(folder / "sir.toml", tmp_path / "d.h5", engine="diffrax"))
    assert found.engine == "simd" and found.agrees


def test_stored_python_is_never_run_and_a_given_model_must_match(folder, tmp_path):
    path = run(sweep.load(folder / "sir.py", set={"gamma": 0.3}), tmp_path / "python.h5")
    (folder / "ran").unlink()
    outcome = command(path)
    assert outcome.exit_code == 2 and "--model sir.py" in outcome.stderr
    assert not (folder / "ran").exists()
    assert command(path, "--model", folder / "sir.py").exit_code == 0
    (other := tmp_path / "other.py").write_text(
        PYTHON.replace("- p.gamma", "- 2 * p.gamma"), "utf-8"
    )
    for model in (other, "diarrhoea"):
        outcome = command(path, "--model", model)
        assert outcome.exit_code == 2 and "was not computed with" in outcome.stderr


def test_an_edited_definition_fails_the_hash(result):
    with h5py.File(result, "r+") as file:
        record = json.loads(file.attrs["model"])
        record["source"] = record["source"].replace("- gamma*I", "- 2*gamma*I")
        file.attrs["model"] = json.dumps(record)
    with pytest.raises(sweep.SweepError, match="hash differs"):
        verify(result)


def test_an_axis_of_r0_is_checked_against_the_solved_parameter(tmp_path):
    design = sweep.grid({"R0": {"from": 1, "to": 4, "count": 4, "by": "beta"}, "gamma": [0.5, 1]})
    path = run("diarrhoea", tmp_path / "axis.h5", design, {"ratio": "R0 / gamma"})
    found = verify(path)
    assert found.agrees and [c.name for c in found.outputs] == ["ratio", "R0"]
    with h5py.File(path, "r+") as file:
        file["beta"][2, 0] *= 1.1
    assert [c.name for c in verify(path).doubtful] == ["ratio", "R0"]


def test_a_sample_and_a_single_run(folder, tmp_path):
    design = sweep.sample({"beta": {"from": 1, "to": 2}, "I(0)": {"from": 0.01, "to": 0.1}}, 5000)
    path = run(folder / "sir.toml", tmp_path / "sample.h5", design)
    first, second = (verify(path, runs=20, seed=seed) for seed in (0, 1))
    assert first.agrees and first.runs == 20
    assert first.outputs[0].where != second.outputs[0].where
    single = verify(run(folder / "sir.toml", tmp_path / "one.h5", None, "R0"))
    assert single.agrees and single.outputs[0].again == pytest.approx(2)


def test_only_the_computed_runs_of_an_unfinished_result_are_taken(folder, tmp_path):
    class Interrupted(type(sweep.table({"beta": [1]}))):
        def rows(self, start, stop):
            if stop > 300_000:
                raise KeyboardInterrupt
            return super().rows(start, stop)

    design = sweep.table({"beta": np.linspace(1, 2, 10**6), "I(0)": np.full(10**6, 0.01)})
    design.__class__ = Interrupted
    with pytest.raises(KeyboardInterrupt):
        run(folder / "sir.toml", tmp_path / "part.h5", design, threads=1)
    outcome = command(tmp_path / "part.h5", "--runs", 30)
    assert outcome.exit_code == 0 and "unfinished" in outcome.stderr
    assert "failed" not in outcome.stdout


def test_a_result_with_no_good_run_is_not_verified(folder, tmp_path):
    path = run(folder / "sir.toml", tmp_path / "failed.h5", max_steps=1)
    outcome = command(path)
    assert outcome.exit_code == 1 and "no value could be compared" in outcome.stdout


@pytest.mark.parametrize(
    "attribute, value, message",
    [
        ("kind", "control", "control result"),
        ("solver", "{", "damaged"),
        ("solver", "{}", "damaged"),
    ],
)
def test_what_cannot_be_verified_is_refused(result, attribute, value, message):
    with h5py.File(result, "r+") as file:
        file.attrs[attribute] = value
    outcome = command(result)
    assert outcome.exit_code == 2 and message in outcome.stderr
