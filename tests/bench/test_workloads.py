import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.bench.workloads import WORKLOADS, error
from sweep.model import Flat


def reference(workload, rows):
    field, finals = jax.jit(Flat(workload.model).field), []
    for row in rows:
        flat = Flat(workload.model.with_values(dict(zip(workload.ranges, row, strict=True))))
        options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12, "args": (flat.p,)}
        finals.append(solve_ivp(field, (0, workload.time), flat.y0, **options).y[:, -1])
    return np.array(finals)


def test_rows_fill_their_ranges_and_keep_their_start():
    rows = WORKLOADS["uneven"].rows(4000, seed=1)
    np.testing.assert_array_equal(rows[:10], WORKLOADS["uneven"].rows(10, seed=1))
    np.testing.assert_allclose(rows.min(axis=0), [5e-8, 0.033, 1], rtol=0.02)
    np.testing.assert_allclose(rows.max(axis=0), [2e-5, 0.9, 12], rtol=0.02)
    assert np.median(rows[:, 0]) == pytest.approx(1e-6, rel=0.15)


def test_the_error_is_relative_above_its_floor_and_a_failure_is_infinite():
    assert error(np.array([101.0, 0]), np.array([100.0, 0])) == pytest.approx(0.01, rel=1e-4)
    assert error(np.array([100.0, 1e-6]), np.array([100.0, 0])) == pytest.approx(1e-3)
    assert error(np.array([np.nan]), np.array([1.0])) == np.inf


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_array_states_come_back_in_the_models_order(engine):
    work = WORKLOADS["wide"]
    design = sweep.table(work.columns(2))
    solver = {"rtol": 1e-9, "atol": 1e-12, "method": "tsit5", "engine": engine}
    result = sweep.run(work.model, design, work.outputs, **solver)
    assert error(work.states(result), reference(work, work.rows(2))) < 1e-6


@pytest.mark.parametrize("name", ["Heyoka", "Lsoda", "RoadRunner", "Batches"])
def test_each_peer_solves_the_same_problem(name):
    pytest.importorskip("heyoka")
    pytest.importorskip("roadrunner")
    from benchmarks.peers import tools
    from benchmarks.peers.equations import Equations

    work = WORKLOADS["small"]
    solve = getattr(tools, name)(work, Equations(work)).trial(1e-11)
    assert error(solve(work.rows(3)), reference(work, work.rows(3))) < 1e-8
