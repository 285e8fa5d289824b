"""Control with events, conditions on time, arrays, designs, other outputs and other devices."""

from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp

import sweep
from sweep.cli import main
from sweep.control.batches import batched
from sweep.control.integration import mesh_with
from sweep.control.solver import ControlSolver
from sweep.model import Flat
from sweep.report.drawing import draw
from sweep.studies.control import compute
from sweep.task import Stop

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def task_of(monkeypatch, *args, **options):
    """The task that `optimal_control` hands to the runner."""

    def hand_back(task, design, **_):
        return SimpleNamespace(variables={}, to_dataset=lambda: task)

    monkeypatch.setattr(compute, "carry_out", hand_back)
    return sweep.optimal_control(*args, **options)


def interrupted(t, y, p):
    return {"x": p.gain * p.push * jnp.where(t < p.stop, 1.0, 0.5)}


INTERRUPTED = sweep.Model(
    interrupted,
    initial={"x": "1 + u"},
    parameters={"u": 0.0, "push": "2*u", "gain": 3.0, "when": 0.5, "stop": 0.8123},
    events=[
        {"at": "when", "set": {"x": "3*x", "gain": "gain/2"}},
        {"at": -1, "set": {"gain": 1.0}},
        {"at": 5, "set": {"x": 0}},
    ],
)


@pytest.mark.parametrize("method", ["fbs", "shooting"])
def test_events_conditions_and_formulas_in_the_control(method):
    """The control is constant between the breaks, so even 10 steps are exact if they are met."""
    when = np.array([0.3377, 0.5])
    result = sweep.optimal_control(
        INTERRUPTED,
        {"when": when},
        minimize="final(x) + integral(u^2)/2",
        bounds={"u": None},
        outputs=["final(x)", "integral(push)", "series(u)"] if method == "fbs" else None,
        time=1,
        steps=10,
        method=method,
    )
    best, t = result.sel(strategy="u"), result.time.values
    lengths, controls = (
        np.array([when, 0.8123 - when, 0 * when + 0.1877]).T,
        np.array([-6, -1, -0.5]),
    )
    np.testing.assert_allclose(result.objective.sel(strategy="none"), 3)
    np.testing.assert_allclose(best.objective, 3 - lengths @ controls**2 / 2, rtol=1e-9)
    after = t >= when[:, None]
    np.testing.assert_allclose(best.control_u, controls[1 * after + (t > 0.8123)], atol=1e-6)
    np.testing.assert_allclose(best.costate_x, np.where(after, 1, 3))
    if method == "fbs":
        np.testing.assert_allclose(best.final_x, 3 - lengths @ controls**2, rtol=1e-4)
        np.testing.assert_allclose(best.integral_push, 2 * lengths @ controls, rtol=1e-4)
        np.testing.assert_allclose(best.series_u, best.control_u, atol=1e-9)


def test_timetable_has_the_events_and_switches_in_order(monkeypatch):
    task = task_of(monkeypatch, INTERRUPTED, {"when": [0.5]}, **LINEAR)
    timetable = jax.jit(ControlSolver(task.problem).timetable)
    for when, times, events in [
        (0.5, [0, 0.5, 0.8123, np.inf], [2, 1, 0, 0]),
        (1.0, [0, 0.8123, 1, np.inf], [2, 0, 1, 0]),
        (-2.0, [0, 0, 0.8123, np.inf], [1, 2, 0, 0]),
        (np.nan, [np.nan, np.inf, np.inf, np.inf], [0, 0, 0, 0]),
    ]:
        found = timetable(np.array([when]), task.shared)
        np.testing.assert_allclose(found[0][:4], times)
        assert found[1][:4].tolist() == events


def test_periodic_condition_and_explicit_time():
    model = sweep.Model(
        lambda t, y, p: {"x": p.u * jnp.where(jnp.floor(t / 0.07) % 2 == 0, 1.0, 0.0)},
        initial={"x": 0.0},
        parameters={"u": 0.0},
    )
    best = sweep.optimal_control(
        model, maximize="final(x) - integral(exp(t)*u^2)/2", bounds={"u": (0, 2)}, time=1, steps=64
    ).sel(strategy="u")
    starts = np.arange(0, 1, 0.14)
    exact = np.sum(np.exp(-starts) - np.exp(-np.minimum(starts + 0.07, 1))) / 2
    assert best.objective == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_array_controls_and_costs_as_jax_functions():
    model = sweep.Model(
        # A linear solve is beyond the scalar graph.
        lambda t, y, p: {"x": jnp.linalg.solve(p.M, p.u) + p.w[1]},
        initial={"x": [0.0, 0.0]},
        parameters={"u": [0.0, 0.0], "w": [7.0, 0.25], "M": [[1.0, 0.0], [0.0, 0.5]]},
        dims={"x": "age", "u": "age"},
    )
    result = sweep.optimal_control(
        model,
        minimize={
            "running": lambda t, y, p: (jnp.sum(p.u**2) + p.w[1] ** 2) / 2,
            "terminal": lambda t, y, p: jnp.sum(y.x),
        },
        bounds={"u": (-5, 5), "w[1]": (-1, 1)},
        strategies=[["w[1]"], "w[1] + u"],
        times=[0.123, 1],
        time=1,
        steps=5,
    )
    assert result.strategy.values.tolist() == ["none", "w[1]", "u+w[1]"]
    np.testing.assert_allclose(result.objective, [0.5 + 0.25**2 / 2, -1.5, -4])
    assert result.control_u.dims == result.state_x.dims == ("strategy", "age", "time")
    np.testing.assert_allclose(result.control_u[2, :, 0], [-1, -2])
    np.testing.assert_allclose(result["control_w[1]"][:, 0], [0.25, -1, -1])
    np.testing.assert_allclose(result.state_x[2, :, 0], [-2 * 0.123, -5 * 0.123])
    assert len(draw(result)["controls"].axes) == 3


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    path = tmp_path_factory.mktemp("control") / "weights.h5"
    experiment = str(EXPERIMENTS / "control-typhoid-weights.toml")
    ran = CliRunner().invoke(main, ["run", experiment, "-o", str(path), "--no-plots"])
    assert ran.exit_code == 0 and "over 27 runs" in ran.stdout, ran.output
    with sweep.open_result(path) as result:
        return result.load()


def test_sweep_over_weights(weights):
    assert weights.objective.dims == ("A1", "A3", "strategy") and weights.converged.all()
    best = weights.sel(strategy="u1+u2+u3")
    assert (best.objective.diff("A1") > 0).all() and (best.objective.diff("A3") > 0).all()
    reference = best.sel(A1=1000, A3=500, method="nearest")
    assert reference.objective == pytest.approx(3333.1233, rel=1e-6)
    assert reference.infections == pytest.approx(736.5, abs=0.1)
    assert {"objective", "peak", "controls"} <= set(draw(weights))


def test_peak_under_the_control_against_scipy(weights):
    run, flat = weights.isel(A1=-1, A3=-1, strategy=1), Flat(sweep.load("typhoid-carrier"))
    field = jax.jit(flat.field)

    def rates(t, y):
        u = {f"u{i}": np.interp(t, run.time, run[f"control_u{i}"]) for i in (1, 2, 3)}
        return field(t, y, np.array([u.get(k, v) for k, v in flat.model.parameters.items()]))

    solved = solve_ivp(rates, (0, 10), flat.y0, rtol=1e-7, dense_output=True)
    highest = solved.sol(np.linspace(0, 10, 5001))[2].max()
    assert highest > 1.01 * flat.y0[2]
    assert run.peak == pytest.approx(highest, rel=1e-4)
    assert weights.peak.sel(strategy="none").std() == pytest.approx(0, abs=1e-9)


LINEAR = {"minimize": "final(x) + integral(A*u^2)/2", "bounds": {"u": None}, "weights": {"A": 1}}
LINEAR |= {"time": 1, "steps": 4}
DRIFT = sweep.Model(lambda t, y, p: {"x": p.u}, initial={"x": 0.0}, parameters={"u": 0.0})


def test_task_travels_and_failures_stay_in_their_rows(monkeypatch):
    task = task_of(monkeypatch, DRIFT, {"A": [1]}, **LINEAR)
    copy = cloudpickle.loads(cloudpickle.dumps(task))
    assert copy.describe()["control"] == task.describe()["control"]
    values, status = copy.start(3)(np.array([[2.0], [0.0], [4.0]]), Stop())
    np.testing.assert_allclose(values["objective"][:, 1], [-1 / 4, np.nan, -1 / 8])
    assert status.tolist() == [0, sweep.Status.NOT_CONVERGED, 0]


def test_file_is_reused_only_for_the_same_problem(tmp_path):
    path = tmp_path / "result.h5"
    for _ in range(2):
        with sweep.optimal_control(DRIFT, {"A": [1, 2]}, **LINEAR, path=path) as result:
            np.testing.assert_allclose(result.objective[:, 1], [-0.5, -0.25])
    with pytest.raises(sweep.SweepError, match="control.bounds.u"):
        sweep.optimal_control(DRIFT, {"A": [1, 2]}, **LINEAR | {"bounds": {"u": (0, 1)}}, path=path)


def test_record_tells_optimizers_apart(monkeypatch):
    def record(optimizer):
        task = task_of(monkeypatch, DRIFT, **LINEAR, method="shooting", optimizer=optimizer)
        return task.describe()["control"]["optimizer"]

    first, same, *others = map(record, [*map(optax.adam, [0.1, 0.1, 0.1000001]), optax.sgd(0.1)])
    assert first == same and first not in others


def test_record_tells_costs_apart_that_cannot_be_flattened(monkeypatch):
    def record(weight):
        def cost(t, y, p):
            return jnp.linalg.solve(jnp.eye(2), jnp.ones(2) * y.x)[0] + weight * p.u**2

        return task_of(monkeypatch, DRIFT, **LINEAR | {"minimize": cost}).describe()["control"]

    assert record(1.0) == record(1.0) != record(2.0)


def test_weights_are_not_served_the_trace_of_other_weights(monkeypatch):
    problem = {"minimize": "integral(I + A*u1^2)", "bounds": {"u1": (0, 1)}}
    first, second = (
        task_of(monkeypatch, "typhoid-carrier", **problem, weights=weights).problem.hash
        for weights in ({"A": 1, "Z": 2}, {"Z": 2, "A": 1})
    )
    assert first != second


def test_batch_for_a_gpu_gives_the_same_answers(monkeypatch):
    task = task_of(monkeypatch, DRIFT, {"A": [1]}, **LINEAR)
    solve = jax.jit(batched(ControlSolver(task.problem), together=True))
    rows, strategies = np.array([[1.0], [0.01]]), np.array([[False], [True]])
    found = solve(rows, None, strategies, task.shared)
    np.testing.assert_allclose(found["objective"], [[0, -0.5], [0, -50]])


def test_both_methods_lower_for_cuda(monkeypatch):
    task = task_of(monkeypatch, INTERRUPTED, {"when": [0.5]}, **LINEAR, method="both")
    solve = jax.jit(batched(ControlSolver(task.problem), together=True))
    mesh = mesh_with(task.shared.grid, np.array([0.5, np.inf]), np.array([1, 0]))
    args = (
        np.ones((1, 1)),
        jax.tree.map(lambda x: x[None], mesh),
        np.ones((2, 1), bool),
        task.shared,
    )
    exported = jax.export.export(solve, platforms=["cuda"])(*args)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
