"""A real Dask cluster of separate processes, on loopback."""

import os
import signal
import socket
import time
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import SweepError, SweepWarning
from sweep.runner import carry_out, execute, execution, pieces
from tests.runner.test_crashes import bits, rows_saved, victim
from tests.runner.toys import UNIT, Toy, square
from tests.runner.victim import LONG

distributed = pytest.importorskip("distributed")
from sweep.runner import cluster  # noqa: E402  (it needs Dask)

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


def test_a_cluster_gives_the_bits_of_one_machine(client, tmp_path):
    values = np.linspace(0, 1, 500)
    designs = [
        sweep.grid({"a": [1, 2], "b": {**UNIT, "count": 300}}),
        sweep.table({"a": values, "b": values**2}, labels={"case": values}),
        square(777),
    ]
    for i, design in enumerate(designs):
        here = execute(Toy(divisible=i == 0), design)
        xr.testing.assert_identical(execute(Toy(divisible=i == 0), design, scheduler=client), here)
    there = execute(Toy(), design, scheduler=client.scheduler.address, path=tmp_path / "x.h5")
    xr.testing.assert_equal(there, here)
    assert client.status == "running"


def test_a_cluster_gives_the_replicates_of_one_machine(client):
    model = sweep.Model(None, flows={"X ->": "k*X"}, initial={"X": 50}, parameters={"k": 1})
    design, options = sweep.table({"k": [1, 2]}), {"time": 1, "stochastic": {"replicates": 300}}
    there = sweep.run(model, design, scheduler=client, **options)
    xr.testing.assert_equal(there, sweep.run(model, design, **options))
    assert there.final_X.std("replicate").min() > 1


@dataclass
class Watched(Toy):
    """Leaves a line in `log` at each start, and kills its worker at the row `fatal`, once."""

    log: str = ""
    fatal: float | None = None

    def start(self, runs, engine=None):
        with open(self.log, "a") as log:
            print(os.getpid(), file=log)
        sweep.errors.warn("a fallback")
        return self

    def __call__(self, rows, stop):
        if self.fatal in rows[:, 0] and not os.path.exists(f"{self.log}.died"):
            open(f"{self.log}.died", "w").close()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return super().__call__(rows, stop)


def test_a_worker_killed_midway(client, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "SECONDS", 0.01)
    flying, submit = [], cluster.Cluster.submit
    monkeypatch.setattr(
        cluster.Cluster,
        "submit",
        lambda self, span: flying.append(len(self.jobs)) or submit(self, span),
    )
    design, log = sweep.grid({"a": range(1000), "b": [0]}), tmp_path / "log"
    with pytest.warns(SweepWarning, match="a fallback"):
        result = execute(Watched(log=str(log), fatal=500, pause=0.005), design, scheduler=client)
    xr.testing.assert_equal(result, execute(Toy(), design))
    starts = log.read_text("utf-8").split()
    assert (tmp_path / "log.died").exists() and len(starts) == len(set(starts)) >= 2
    assert max(flying) <= 2 * execution.AHEAD < len(flying) / 2


def test_a_client_killed_midway_resumes(client, tmp_path):
    path, address = tmp_path / "x.h5", client.scheduler.address
    with victim("often", path, address) as process:
        while not rows_saved(path) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 0 < carry_out(Toy(), square(LONG), path=path, scheduler=address).computed < LONG
    carry_out(Toy(), square(LONG), path=tmp_path / "unbroken.h5")
    assert bits(path) == bits(tmp_path / "unbroken.h5")


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(SweepError, match=f"has episweep {sweep.__version__}, but .* 0.0.1"):
        execute(Toy(), square(5), scheduler=client)


def test_a_model_that_cannot_travel(client):
    with socket.socket() as handle, pytest.raises(SweepError, match="cannot be sent"):
        execute(Toy(calls=[handle]), square(5), scheduler=client)


def test_a_scheduler_that_does_not_answer(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        for scheduler in (address, "pigeon://127.0.0.1", "", 8786):
            with pytest.raises(SweepError, match="No Dask scheduler answers|Give an address"):
                execute(Toy(), square(5), scheduler=scheduler, path=tmp_path / "x.h5")
    assert not list(tmp_path.iterdir())


def test_waiting_for_workers_and_losing_the_scheduler(capsys, monkeypatch):
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        census = cluster.Cluster._census
        monkeypatch.setattr(cluster.Cluster, "_census", lambda self: (census(self), local.close()))
        with pytest.raises(SweepError, match="scheduler at .* was lost"):
            execute(Toy(), square(5), scheduler=local.scheduler_address)
    assert "Waiting for workers" in capsys.readouterr().err


SIR = """
infected = ["I"]
parameters = { beta = 0.5, gamma = 0.25 }
initial = { S = 0.99, I = "0.02*beta" }
equations = { S = "-beta*S*I", I = "beta*S*I - gamma*I" }
"""
SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfParameters>
  <parameter id="I" value="1" constant="false"/><parameter id="beta" value="1" constant="true"/>
</listOfParameters>
<listOfRules><rateRule variable="I"><math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply><times/><cn>-0.1</cn><ci>beta</ci><ci>I</ci></apply>
</math></rateRule></listOfRules>
</model></sbml>"""
CLOSURE = """
import sweep
from my_rates import decay

def build(factor):
    rates = lambda t, y, p: {"I": factor * decay(p.beta, y.I)}
    return sweep.Model(rates, initial={"I": 1.0}, parameters={"beta": 1.0})

model = build(0.1)
"""


@pytest.mark.parametrize("name", ["sir.toml", "decay.xml", "closure.py"])
def test_models_travel_without_their_files(client, tmp_path, monkeypatch, name):
    if name.endswith(".xml"):
        pytest.importorskip("libsbml")
    files = {name: {"toml": SIR, "xml": SBML, "py": CLOSURE}[name.rpartition(".")[2]]}
    files["my_rates.py"] = "def decay(rate, x):\n    return -rate * x\n"
    for file, text in files.items():
        (tmp_path / file).write_text(text, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    model = sweep.load(tmp_path / name)
    for file in files:
        (tmp_path / file).unlink()
    design = sweep.sample({"beta": {"from": 0.3, "to": 1}}, 3000)
    outputs = ["final(I)", "elasticity(final(I), beta)"]
    there = sweep.run(model, design, outputs, time=20, scheduler=client)
    xr.testing.assert_identical(there, sweep.run(model, design, outputs, time=20))
    assert not there.status.any()


def test_a_control_sweep_travels(client):
    model = sweep.Model(
        lambda t, y, p: {"x": p.a * y.x + p.u}, initial={"x": 1.0}, parameters={"a": 0.0, "u": 0.0}
    )
    problem = {"minimize": "integral(x^2 + u^2)", "bounds": {"u": [-5, 5]}, "steps": 50, "time": 1}
    there = sweep.optimal_control(model, {"a": [0.0, 0.5]}, **problem, scheduler=client)
    # The Riccati equation's solution.
    assert there.objective.sel(a=0, strategy="u") == pytest.approx(np.tanh(1), rel=1e-3)


@pytest.mark.slow
def test_a_negative_compartment_on_a_worker_is_warned_of_here(client):
    with pytest.warns(SweepWarning, match="went negative"):
        sweep.run("diarrhoea", {"Lambda": [15, -15]}, "final(S)", time=50, scheduler=client)
