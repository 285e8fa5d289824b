import json
import multiprocessing
import os
import signal
import sys
from concurrent.futures import Future

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from sweep.bench import display
from sweep.bench.own_model import workload
from sweep.bench.trials import Trial, apart, check_against_cpu, solvers
from sweep.cli import main


def test_a_users_model_gets_a_table_a_record_and_a_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(
        'parameters.k = 1\ninitial.y = 1\nequations.y = "-k*y"', "utf-8"
    )
    options = "--vary k=0.1:2:log --time 3 --engine simd --runs 300 --seconds 60"
    outcome = CliRunner().invoke(main, ["bench", "decay.toml", *options.split()])
    assert outcome.exit_code == 0, outcome.output
    (trial,) = json.loads((tmp_path / "results/bench.json").read_text("utf-8"))["trials"]
    assert list(trial["runs_per_second"]) == ["128", "300"]
    assert 0 < trial["error"] < 1e-5 and trial["failed_runs"] == 0
    assert "simd, cpu, float64" in outcome.stdout
    assert (tmp_path / "results/bench.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform == "win32", reason="cannot send Ctrl-C to one process")
def test_ctrl_c_ends_the_measuring_process_at_once_and_in_silence(monkeypatch):
    others, children = set(multiprocessing.active_children()), []

    def interrupt(future, timeout):
        children.extend(set(multiprocessing.active_children()) - others)
        os.kill(children[0].pid, signal.SIGINT)
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        apart(workload("diarrhoea", {}, {}, None), solvers({}, ("cpu",))[0], 128, 0)
    assert [child.exitcode for child in children] == [-signal.SIGKILL]


def test_a_python_model_is_named_after_its_file(tmp_path):
    (path := tmp_path / "decay.py").write_text(
        "import sweep\n"
        "model = sweep.Model(lambda t, y, p: {'y': -p.k * y.y}, initial={'y': 1}, "
        "parameters={'k': 1})",
        "utf-8",
    )
    assert workload(str(path), {}, {}, None).name == "decay"


def test_a_model_without_ranges_varies_every_parameter():
    work = workload("diarrhoea", {"set": {"beta": 1}}, {}, None)
    assert set(work.ranges) == set(work.model.parameters)
    beta = work.columns(1000)["beta"]
    assert 0.9 < beta.min() < 0.91 and 1.09 < beta.max() < 1.1


def test_every_combination_that_exists_is_tried():
    def labels(given, devices):
        return [Trial("", options).label for options in solvers(given, devices)]

    assert labels({}, ("cpu", "gpu")) == [
        "simd, cpu, float64",
        *(f"diffrax, {d}, {p}" for d in ("cpu", "gpu") for p in ("float64", "float32")),
    ]
    assert labels({"precision": "float32", "engine": "auto"}, ("cpu",)) == ["diffrax, cpu, float32"]


@pytest.mark.parametrize("offset, agrees", [(3e-6, True), (1e-3, False), (np.nan, False)])
def test_a_gpu_must_agree_with_the_cpu(offset, agrees):
    exact = np.ones((4, 2))
    gpu = exact + 1e-6
    gpu[2, 1] += offset
    trial = Trial("small", solvers({"device": "gpu"}, ())[0], runs_per_second={128: 1.0})
    check_against_cpu(trial, gpu, exact + 1e-6, exact)
    assert trial.agrees_with_cpu is agrees
    assert ("DISAGREES" in display.remarks(trial)[0]) is not agrees
    json.dumps(display.record([trial]), allow_nan=False)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("smal", 'Did you mean "small"'),
        ("small --set beta=1", "is fixed"),
        ("diarrhoea --vary bta=1:2", 'Did you mean "beta"'),
        ("diarrhoea --vary beta=1:2:10", "FROM:TO"),
        ("diarrhoea --vary beta=0:2:log", "cannot reach 0"),
        ("small -o bench.h5", ".json"),
        ("small --engine simd --precision float32", "float64"),
        pytest.param(
            "small --device gpu",
            "cuda",
            marks=pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU"),
        ),
    ],
)
def test_mistakes_are_refused(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = CliRunner().invoke(main, ["bench", *arguments.split()])
    assert outcome.exit_code == 2 and message in outcome.stderr
