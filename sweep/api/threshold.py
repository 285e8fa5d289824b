"""R0 and critical values at a model's own values."""

import math
from typing import Any

import jax
import numpy as np

from sweep.analysis.r0.critical import critical
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.errors import SweepError, suggest, warn
from sweep.expression import canonical
from sweep.formats import as_model
from sweep.model import Flat
from sweep.model.values import numbers
from sweep.system.schedule import Agenda, Schedule
from sweep.waiting import working


@working("finding R0")
def r0(model: Any, *, pathogen: str | None = None, time: float | None = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        pathogen: one of the model's pathogens. The default is all of them together.
        time: for a model that changes with time, when to freeze it, with the parameters that
            its events have set by then. The default is the start, before any event, and gives a
            warning that says so.

    Warns:
        SweepWarning: for each convention that decided the answer, and each check that it fails.

    Raises:
        SweepError: where a condition of the method fails. The message says which.
    """
    number = ReproductionNumber(Flat(as_model(model)))
    flat = number.flat
    pathogen = _pathogen(flat, pathogen)
    t, p = flat.span()[0], flat.p
    if time is not None:
        if numbers(time, "time").shape:
            raise SweepError(f"time is {time!r}. Give the one time that R0 is for.")
        t, p = float(time), _parameters_at(flat, float(time))
    values, _ = number.at(t, p)
    if values.status:
        raise SweepError(number.explain(t, p))
    for remark in number.assumptions(t, None if time is None else p) + number.cautions(t, p):
        warn(remark)
    return float(values.pathogens[pathogen] if pathogen else values.overall)


@working("finding the critical value")
def critical_value(model: Any, parameter: str, *, pathogen: str | None = None) -> float | None:
    """The value of `parameter` at which R0 = 1, or None if there is none.

    The search keeps the sign of the parameter's own value, and gives the crossing nearest to it.
    """
    number = ReproductionNumber(Flat(as_model(model)))
    t = number.flat.span()[0]
    value = critical(number, parameter, pathogen=_pathogen(number.flat, pathogen))
    if value is None and number.at(t)[0].status:
        raise SweepError(number.explain(t))
    for remark in number.assumptions(t):
        warn(remark)
    return value


def _pathogen(flat: Flat, name: str | None) -> str | None:
    if name is None:
        return None
    if canonical(str(name)) not in flat.pathogens:
        raise SweepError(
            f'{flat.model.name} has no pathogen "{name}". {suggest(str(name), flat.pathogens)}'
        )
    return canonical(name)


def _parameters_at(flat: Flat, time: float) -> np.ndarray:
    """The parameters as the events have set them by `time`."""
    for i in flat.conditions:
        if any(address.name in flat.parameters.shapes for address in flat.events[i].changes):
            raise SweepError(
                f'events[{i}] sets a parameter on a condition ("when"), so R0 at a later time '
                "depends on the run. Leave out the time, or set the parameter yourself."
            )
    schedule, unknown = Schedule(flat, watches=True), np.full_like(flat.y0, math.nan)
    agenda, p, t = schedule.begin(flat.p, flat.y0), flat.p, flat.span()[0]
    if agenda.is_endless or agenda.is_undefined:
        raise SweepError("An event's time is NaN, or its every is not positive. Correct it.")
    apply_next, upcoming = jax.jit(schedule.apply_next), jax.jit(Agenda.next_event)
    while (t := float(upcoming(agenda, t))) <= time:
        before, (agenda, _, after) = agenda, apply_next(agenda, t, unknown, p, flat.y0)
        if np.isnan(p := np.asarray(after)).any():
            i = schedule.owners[np.argmax(before.due(t))]
            raise SweepError(
                f"events[{i}] sets a parameter from the states, so R0 after it depends on the "
                "run. Ask for an earlier time, or set the parameter yourself."
            )
    return p
