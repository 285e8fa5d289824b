import math

import numpy as np
import pytest
from pytest import approx

import sweep
from sweep.status import Status
from tests.common import ENGINES, central, model, run, scipy_solve, sir

LOCKDOWN = [
    {"when": "I < low", "set": {"beta": 0.5}},
    {"when": lambda t, y, p: p.high < y.I, "set": {"beta": 0.15, "count": "count + 1"}},
]


def locked(high):
    """The final size, the days in lockdown and the start of the first, by SciPy."""
    t, y, starts, days, is_locked = 0.0, [0.99, 0.01], [], 0.0, False
    while t < 200:
        beta, level = (0.15, 0.02) if is_locked else (0.5, high)

        def reached(t, y, level=level):
            return y[1] - level

        def rates(t, y, beta=beta):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.25) * y[1]]

        reached.terminal, reached.direction = True, -1 if is_locked else 1
        part = scipy_solve(rates, (t, 200), y, events=reached)
        starts, days = starts + [t] * is_locked, days + (part.t[-1] - t) * is_locked
        t, y, is_locked = part.t[-1], part.y[:, -1], not is_locked
    return np.array([1 - y.sum(), days, starts[0], len(starts)])


def clock(events, **parameters):
    """x = t, until an event sets it."""
    parameters = {"n": 0, "last": 0} | parameters
    return model(lambda t, y, p: {"x": 1.0}, {"x": 0}, parameters, events=events, time=10)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_lockdown_and_its_elasticities(method):
    system = sir(parameters={"high": 0.05, "low": 0.02, "count": 0}, events=LOCKDOWN)
    items = ["final(R)", "integral(beta < 0.5)", "first_time(I > high)", "final(count)", "peak(I)"]
    slopes = [f"elasticity({item}, high)" for item in (*items[:3], "peak(I)")]
    result = run(system, outputs=items + slopes, time=200, method=method, rtol=1e-7)
    found = [x.item() for name, x in result.data_vars.items() if name != "status"]
    assert found[:5] == approx([*locked(0.05), 0.05], rel=1e-4)
    assert found[5:] == approx([*central(locked, 0.05)[:3], 1], rel=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_conditions_of_every_kind_fire_when_they_turn_true(engine):
    conditions = {
        "x == 2.5": (1, 2.5),
        "t >= 4": (1, 4),
        "x > 3 and t < 3.001": (1, 3),
        "t % 3 > 2": (3, 8),
        "floor(x) == 7": (1, 7),
        "x*sin(20*t) > 9.8": (1, None),
        "x < 1 or x > 9": (2, 9),
        "x > 0": (1, 0),
        "x < 0": (0, 0),
    }
    events = [
        {"when": when, "set": {f"n[{i}]": f"n[{i}] + 1", f"last[{i}]": "t"}}
        for i, when in enumerate(conditions)
    ]
    system = clock(events, n=np.zeros(len(events)), last=np.zeros(len(events)))
    result = run(system, outputs={"n": "final(n)", "last": "final(last)"}, engine=engine)
    times = np.linspace(9.8, 10, 2_000_001)
    brief = times[np.argmax(times * np.sin(20 * times) > 9.8)]
    assert result.n.values.tolist() == [n for n, _ in conditions.values()]
    assert result["last"].values == approx(
        [brief if t is None else t for _, t in conditions.values()]
    )


def test_events_at_one_time_keep_the_order_written():
    events = [
        {"when": "last > 0", "set": {"n": "10*n + 1"}},
        {"at": 0.3, "set": {"n": "10*n + 2", "last": 1}},
        {"when": "last == 1", "set": {"n": "10*n + 3"}, "once": True},
        {"at": 0.1, "every": 0.1, "until": 0.3, "set": {"n": "10*n + 4"}},
        {"when": "2*x > 4", "set": {"n": "10*n + 5", "x": -100}},
        {"when": "x > 2", "set": {"n": "10*n + 6"}},
    ]
    result = run(clock(events), outputs={"n": "final(n)", "then": "at(n, 0.3)"})
    assert (result.n.item(), result.then.item()) == (44213456, 442134)


@pytest.mark.parametrize("engine", ENGINES)
def test_events_without_end_fail_their_own_run(engine):
    """A measure that is lifted at the level where it starts; and repeats with no time between."""
    events = [
        {"when": "I > high", "set": {"beta": 0.1}},
        {"when": "I < low", "set": {"beta": 0.5}},
        {"at": 1, "every": "period", "set": {}},
    ]
    system = sir(parameters={"high": 0.05, "low": 0.02, "period": 7}, events=events)
    vary = {"low": [0.02, 0.05], "period": [7, 0]}
    with pytest.warns(sweep.SweepWarning, match="fire without end"):
        result = sweep.run(system, vary, outputs="final(R)", engine=engine, progress=False)
    assert result.status.values.ravel().tolist() == [0] + [Status.ENDLESS_EVENTS] * 3


def test_repeats_and_lists_have_derivatives_by_their_times():
    events = [
        {"at": [0.5, "2*a"], "every": "period", "until": 9, "set": {"n": "n + t"}},
        {"at": 0.01, "every": 0.01, "set": {"last": "last + 1"}},
    ]
    outputs = {"n": "final(n)", "all": "final(last)", "d": "derivative(final(n), period)"}
    outputs["a"] = "derivative(integral(n), a)"
    result = run(clock(events, a=1.5, period=3), outputs=outputs)
    # At 0.5, 3.5 and 6.5, and at 3, 6 and 9. Each time t adds t (10 - t) to the integral.
    assert [result[x].item() for x in outputs] == approx([28.5, 1000, 6, 2 * (4 - 2 - 8)])


def test_windows_first_times_and_peaks_of_arrays():
    """x = t exp(-k t), which peaks at 1/k."""
    k = np.array([0.5, 1.0, 2.0])
    system = model(
        lambda t, y, p: {"u": -p.k * y.u, "x": y.u - p.k * y.x},
        {"u": np.ones(3), "x": np.zeros(3)},
        {"k": k, "a": 1.5, "level": 0.5},
        time=10,
    )
    expected = {
        "peak(x)": 1 / (k * math.e),
        "peak_time(x)": 1 / k,
        "elasticity(peak(x), k)": -np.eye(3),
        "derivative(peak_time(x), k)": -np.diag(k**-2),
        "integral(k*u, a, 2*a)": np.exp(-1.5 * k) - np.exp(-3 * k),
        "derivative(integral(k*u, a, 2*a), a)": k * (2 * np.exp(-3 * k) - np.exp(-1.5 * k)),
        "first_time(u < level)": np.log(2) / k,
        "derivative(first_time(u < level), level)": -2 / k,
        "first_time(x[0] > 1)": np.inf,
        "first_time(x[0] < 1)": 0,
    }
    outputs = {f"x{i}": formula for i, formula in enumerate(expected)}
    result = run(system, outputs=outputs, rtol=1e-8)
    for name, formula in outputs.items():
        assert result[name].values == approx(expected[formula], rel=1e-4, abs=1e-6), formula


@pytest.mark.parametrize("engine", ["simd", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_derivatives_at_a_threshold_that_an_integrand_shares(engine):
    """x rises at 1 to the level, where an event makes it fall at 2, to the end."""
    system = model(
        lambda t, y, p: {"x": p.v},
        {"x": 0},
        {"v": 1, "level": 3},
        events=[{"when": "x > level", "set": {"v": -2}}],
        time=10,
    )
    outputs = {"x": "derivative(final(x), level)", "t": "derivative(integral(x > level), level)"}
    result = run(system, outputs=outputs, engine=engine)
    assert (result.x.item(), result.t.item()) == approx((3, 0), abs=1e-9)


def test_a_level_that_jumps_has_no_derivative():
    system = model(lambda t, y, p: {"x": p.v}, {"x": 0}, {"v": 1}, time=10)
    with pytest.warns(sweep.SweepWarning):
        result = sweep.run(system, outputs={"d": "derivative(first_time(floor(x) > 1.5), v)"})
    assert np.isnan(result.d.item())


def test_r0_and_the_equilibrium_follow_repeats():
    halving = {"at": [1, 2], "every": 10, "until": 11, "set": {"k": "k/2"}}
    system = sir(events=[halving | {"set": {"beta": "beta/2"}}])
    assert [sweep.r0(system, time=t) for t in (0, 2, 50)] == approx([2, 0.5, 0.25])
    level = model(lambda t, y, p: {"x": p.k - y.x}, {"x": 0}, {"k": 8}, events=[halving])
    assert run(level, outputs={"x": "equilibrium(x)"}).x.item() == approx(1)


def test_control_follows_repeats():
    """The same as with each event written out."""
    pulse = {"set": {"x": "x + 1"}}

    def best(events):
        system = model(lambda t, y, p: {"x": -p.u * y.x}, {"x": 1}, {"u": 0}, events=events, time=4)
        result = sweep.optimal_control(system, minimize="integral(x + u^2)", bounds={"u": (0, 2)})
        return result.objective.values

    repeated = best([pulse | {"at": 1, "every": 1.25}])
    assert repeated == approx(best([pulse | {"at": t} for t in (1, 2.25, 3.5)]), rel=1e-6)


WHEN, EVERY = {"when": "I > 0.1", "set": {"beta": 0}}, {"at": 1, "every": 1, "set": {"I": 0}}


@pytest.mark.parametrize(
    "event, use, message",
    [
        (WHEN, lambda m: run(m, outputs="equilibrium(I)"), "when.*equilibrium"),
        (EVERY, lambda m: run(m, outputs="equilibrium(I)"), "repeats for ever"),
        (WHEN, lambda m: sweep.r0(m, time=5), "on a condition"),
        (WHEN, lambda m: sweep.function(m, "final(I)", mode="reverse")({}), "reverse.*when"),
        (EVERY, lambda m: sweep.function(m, "final(I)", mode="reverse")({}), "reverse.*every"),
        (
            WHEN,
            lambda m: sweep.optimal_control(m, minimize="final(I)", bounds={"gamma": (0, 1)}),
            "when.*optimal control",
        ),
        (WHEN | {"at": 3}, None, 'both "when" and "at"'),
        (WHEN | {"when": 30}, None, "condition in quotes"),
        (WHEN | {"when": "I - 3"}, None, "Write a comparison"),
        (WHEN | {"when": "J > 3"}, None, "not defined"),
        (WHEN | {"once": "no"}, None, "true or false"),
        (EVERY | {"every": 0}, None, "positive"),
        (EVERY | {"every": [1, 2]}, None, "one time"),
        (EVERY | {"once": True}, None, 'goes with "when"'),
        ({"at": 1, "until": 3, "set": {}}, None, 'Add "every"'),
        (EVERY, lambda m: run(m, outputs="integral(I, 5, 2)"), "Swap"),
        (EVERY, lambda m: run(m, outputs="integral(I, 0, I)"), "one time at each end"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(event, use, message):
    with pytest.raises(sweep.SweepError, match=message):
        use(sir(events=[event]))
