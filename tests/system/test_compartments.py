import json

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.bench.workloads import lorenz
from sweep.cli.results import show
from sweep.model import Flat
from sweep.report.document import Notice
from sweep.report.result_report import result_report
from sweep.runner import sinks
from sweep.system.troughs import can_return
from tests.common import ENGINES, model, run, scipy_solve, sir


def dosed(**options):
    def equations(t, y, p):
        infection = 0.5 * y.Waiting * y.I / 1000
        doses = jnp.where(t < p.until, p.doses, 0.0)
        return {"Waiting": 8 - infection - doses, "I": infection - 0.25 * y.I}

    return model(equations, {"Waiting": 990, "I": 10}, {"doses": 40, "until": 30}, **options)


@pytest.mark.parametrize(("engine", "infected"), [("simd", ["I"]), ("simd", []), ("diffrax", [])])
def test_a_compartment_that_is_negative_for_a_while_is_named(engine, infected):
    with pytest.warns(sweep.SweepWarning, match="compartment Waiting went negative"):
        result = sweep.run(
            dosed(infected=infected), {"doses": [0, 40]}, "final(Waiting)", engine=engine
        )
    # SciPy at rtol 1e-12.
    assert float(result.final_Waiting[1]) == pytest.approx(418.15082, rel=1e-4)
    assert not result.status.any() and json.loads(result.attrs["negative_states"]) == ["Waiting"]


def test_a_dip_within_a_step_an_event_and_a_negative_rate_are_seen():
    dip = model(lambda t, y, p: {"a": t - 10, "b": 10 - t}, {"a": 30, "b": 1000}, time=30)
    overdrawn = sir(events=[{"at": 5, "set": {"S": "S - 2"}}])
    for faulty, name in ((dip, "a"), (overdrawn, "S"), (sir(parameters={"gamma": -0.01}), "R")):
        with pytest.warns(sweep.SweepWarning, match=f"compartment {name} went negative"):
            sweep.simulate(faulty)


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_a_brief_dip_counts_and_a_near_miss_does_not(engine):
    # a = a(0) - 10 t + t^2 / 2 is lowest at t = 10, where it is a(0) - 50.
    def run(start):
        dip = model(lambda t, y, p: {"a": t - 10, "b": 10 - t}, {"a": start, "b": 1000}, time=30)
        return sweep.simulate(dip, engine=engine)

    assert "negative_states" not in run(50.01).attrs
    with pytest.warns(sweep.SweepWarning, match="compartment a went negative"):
        run(49.99)


def test_a_dip_under_an_outflow_that_wanes():
    def equations(t, y, p):
        doses = 300 * (1 - t / 10)
        return {"S": 100 - doses, "V": doses}

    # S = S(0) - 200 t + 15 t^2 is lowest at t = 20/3, where it is S(0) - 2000/3.
    with pytest.warns(sweep.SweepWarning, match="compartment S went negative"):
        sweep.simulate(model(equations, {"S": 666.5, "V": 0}, time=10))


def test_what_is_no_compartment_or_starts_negative_is_let_be():
    def forced(t, y, p):
        infection = (1 + 0.1 * y.x) * y.S * y.I
        return {"S": -infection, "I": infection - 0.25 * y.I, "x": y.v, "v": -y.x - 0.1 * y.v}

    seasonal = model(forced, {"S": 0.99, "I": 0.01, "x": 1, "v": 0}, infected=["I"])
    assert run(seasonal, None, {"low": "peak(-x)"}).low > 0.5
    assert run(lorenz(), {"rho": [28]}, {"low": "peak(-y)"}, time=20).low > 10
    assert run(dosed(), {"Waiting(0)": [-1]}, "final(Waiting)", time=10).final_Waiting < -100


def test_show_and_report_name_what_went_negative(tmp_path):
    path = tmp_path / "r.h5"
    with pytest.warns(sweep.SweepWarning, match="went negative"):
        result = sweep.run(dosed(), None, "final(I)", path=path)
    with pytest.warns(sweep.SweepWarning, match="Waiting went negative"):
        show.callback(str(path), False)
    blocks = [x for section in result_report(result, str(path)).sections for x in section.blocks]
    assert any("Waiting went negative" in x.pieces[0] for x in blocks if isinstance(x, Notice))
    result.close()


def test_the_warning_comes_from_a_resumed_run_and_a_finished_file(tmp_path, monkeypatch):
    def sweep_doses():
        design = {"doses": [40, *np.zeros(999)] + np.arange(1000) / 1000}
        return sweep.run(dosed(), design, "final(I)", path=tmp_path / "r.h5", threads=1)

    def commit(self, piece, commit=sinks.Disk.commit):
        if piece.start:
            raise KeyboardInterrupt
        commit(self, piece)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sinks.Disk, "commit", commit)
        sweep_doses()
    assert (tmp_path / "r.h5.partial").exists()
    for _ in range(2):
        with pytest.warns(sweep.SweepWarning, match="Waiting went negative in at least one run"):
            sweep_doses().close()
        assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_second_wave_comes_on_time_though_no_state_is_named_as_infected(engine):
    def equations(t, y, p):
        return {"S": p.mu - (1.5 * y.I + p.mu) * y.S, "I": (1.5 * y.S - 0.25 - p.mu) * y.I}

    def in_logarithms(t, y):
        return [2e-4 - (1.5 * np.exp(min(y[1], 0)) + 2e-4) * y[0], 1.5 * y[0] - 0.2502]

    expected = scipy_solve(in_logarithms, (0, 2200), [0.999, np.log(0.001)], max_step=5).y[0, -1]
    waves = model(equations, {"S": 0.999, "I": 0.001}, {"mu": 2e-4}, time=2200)
    found = run(waves, None, "final(S)", engine=engine).final_S
    assert float(found) == pytest.approx(expected, rel=1e-3)


def test_only_states_that_promote_their_own_growth_are_followed_into_troughs():
    def seir(t, y, p):
        infection = y.S * y.I
        return {"S": -infection, "E": infection - y.E, "I": y.E - y.I / 4, "R": y.I / 4}

    assert can_return(Flat(model(seir, dict.fromkeys("SEIR", 1)))).tolist() == [1, 2]
    assert can_return(Flat(lorenz())).tolist() == []


def test_parasites_return_from_a_trough_though_their_hosts_may_be_overdrawn():
    def macroparasites(t, y, p):
        births = 11 * y.P * y.H / (60 + y.H)
        return {"H": 0.75 * y.H - 6.05e-4 * y.P, "P": births - 2.0503 * y.P - 6e-4 * y.P**2 / y.H}

    found = run(
        model(macroparasites, {"H": 50, "P": 5000}, time=1000), None, "final(H)", rtol=1e-10
    )
    # SciPy, in the logarithms. P sinks to 5e-69 on the way.
    assert found.final_H.item() == pytest.approx(131.02, rel=1e-3)
