"""Each mistake gets its message before anything is compiled or written."""

import numpy as np
import optax
import pytest

import sweep


def equations(t, y, p):
    return {"I": -p.rate * y.I * p.k.sum(), "Z": -y.Z}


def model(**more):
    parameters = {"u": 0.0, "unused": 0.0, "rate": "1 + u", "k": [0.5, 0.5]}
    return sweep.Model(equations, initial={"I": 1.0, "Z": 1.0}, parameters=parameters, **more)


MODEL = model()
PROBLEM = {"minimize": "integral(I + u^2)", "bounds": {"u": [0, 1]}}
SHOOTING = {"method": "shooting"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"u": [1, 0]}}, r"bounds.u is reversed.*Write \[0, 1\]"),
        ({"bounds": {"U": [0, 1]}}, 'bounds names "U".*Did you mean "u"'),
        ({"bounds": {"I": [0, 1]}}, "a state: a control must be a parameter"),
        ({"bounds": {"u": [0, np.nan]}}, r"Give \[lower, upper\]"),
        ({"bounds": {"u": 1}}, r"Give \[lower, upper\]"),
        ({"bounds": {"u": [np.inf, np.inf]}}, "no finite value"),
        ({"bounds": {"k": [0, 1], "k[0]": [0, 1]}}, "twice"),
        ({"bounds": None}, "bounds must name"),
        ({"bounds": {"u": [0, 1], "unused": [0, 1]}}, '"unused" affects nothing'),
        ({"minimize": "integral(Z)"}, "which no control affects"),
        ({"minimize": None}, "one of minimize and maximize"),
        ({"maximize": "final(I)"}, "one of minimize and maximize"),
        ({"minimize": "I + u^2"}, r"Write integral\(I\) or final\(I\)"),
        ({"minimize": "integral(I) + u^2"}, "outside an integral"),
        ({"minimize": "integral(I) + final(rate)"}, "outside an integral"),
        ({"minimize": "peak(I)"}, "only integral.* and final"),
        ({"minimize": "integrall(I)"}, 'Did you mean "integral"'),
        ({"minimize": "integral(I + A*u^2)"}, '"A", which is not defined'),
        ({"minimize": "integral(final(I))"}, "inside it"),
        ({"minimize": "integral(k*I)"}, r"array of the shape \(2,\)"),
        ({"minimize": "k*integral(I)"}, r"array of the shape \(2,\)"),
        ({"minimize": 3}, "Give a formula"),
        ({"minimize": {"runing": lambda t, y, p: y.I}}, 'Did you mean "running"'),
        ({"minimize": lambda t, y, p: np.exp(y.I)}, "Use jax.numpy"),
        ({"subject_to": ["integral(u) <= 1"]}, 'Use method = "shooting"'),
        ({"subject_to": ["integral(u)"]} | SHOOTING, "Compare two sides"),
        ({"subject_to": ["I <= 1"]} | SHOOTING, "changes in time"),
        ({"subject_to": ["unused <= 1"]} | SHOOTING, "no control can change"),
        ({"strategies": ["u+v"]}, '"v", which is not in bounds'),
        ({"strategies": "every"}, 'Give "all"'),
        ({"guess": {"u": 2}}, "from 0 to 1"),
        ({"weights": {"rate": 1}}, "already has"),
        ({"cost": "integral(u)"}, "both cost.*and effect"),
        ({"method": "shoting"}, 'Did you mean "shooting"'),
        ({"steps": 10.5}, "whole number"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"optimizer": optax.adam(0.1)}, "fbs has no optimizer"),
        ({"optimizer": "adam"} | SHOOTING, "Give an optax optimiser"),
        ({"update": "textbook"} | SHOOTING, 'Use method = "fbs"'),
        ({"stratgies": "all"}, 'Did you mean "strategies"'),
        ({"precision": "float32"}, "needs float64"),
        ({"times": [0, 200], "time": 100}, "times"),
        ({"points": 1}, "points"),
        ({"outputs": {"objective": "peak(I)"}}, '"objective".*another name'),
        ({"outputs": {"strategy": "peak(I)"}}, '"strategy".*another name'),
        ({"outputs": "R0"}, "changes in time"),
        ({"outputs": "elasticity(peak(I), unused)"}, "changes in time"),
        ({"outputs": "peak(J)"}, '"J", which is not defined'),
    ],
)
def test_refused(changes, message, tmp_path):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.optimal_control(MODEL, **PROBLEM | changes, path=tmp_path / "result.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": 1, "set": {"u": 0.5}}, 'An event sets the control "u"'),
        ({"at": 1, "set": {"rate": 0.5}}, 'An event sets the control "u"'),
        ({"at": 1, "set": {"I": "u*I"}}, 'An event uses the control "u"'),
        ({"at": "1 + u", "set": {"I": 0}}, 'An event uses the control "u"'),
    ],
)
def test_control_in_an_event_is_refused(event, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.optimal_control(model(events=[event]), **PROBLEM)


def test_jump_at_a_state_is_warned_of():
    problem = PROBLEM | {"minimize": "integral((I > 0.5) + u^2)", "times": [-1]}
    with pytest.warns(sweep.SweepWarning, match="condition on a state"):  # noqa: SIM117
        with pytest.raises(sweep.SweepError, match="times"):
            sweep.optimal_control(MODEL, **problem)
