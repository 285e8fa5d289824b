"""An experiment that is checked and ready to run."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sweep.api import sweeps
from sweep.design import Design, reading
from sweep.engines.options import Solver
from sweep.errors import SweepError, located
from sweep.experiment.designs import base_sample, design_of
from sweep.experiment.settings import PLAIN, Settings, check_keys, home
from sweep.formats import load
from sweep.model import Address, Flat, Inputs, Model
from sweep.runner import carry_out
from sweep.store import Result

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Experiment:
    """`run` takes `path`, `force`, `progress`, `scheduler` and `experiment`, the text to record.

    A plain sweep gives a `Result`, so that it need not wait for xarray; the others give a Dataset.
    """

    run: Callable[..., "Result | xarray.Dataset"]

    @classmethod
    def of(cls, settings: Settings) -> "Experiment":
        """From the keys of an experiment file. Nothing is compiled or run."""
        kinds = [kind for kind in ("sensitivity", "control") if kind in settings]
        if len(kinds) > 1:
            raise SweepError("[sensitivity] and [control] are two experiments. Give each a file.")
        kind = kinds[0] if kinds else "sweep"
        if kind != "control" and not settings.get("outputs"):
            raise SweepError(
                'There is nothing to measure. Give [outputs] a line such as peak = "peak(I)", '
                'or give --measure "peak(I)".'
            )
        model = _model(settings)
        options = _options(settings)
        if kind != "sweep" and "method" in options:
            # The study has a `method` of its own.
            options["solver_method"] = options.pop("method")
        prepare = {"sweep": _sweep, "sensitivity": _sensitivity, "control": _control}[kind]
        return cls(prepare(model, settings, options))


def _sweep(model: Model, settings: Settings, options: dict[str, Any]) -> Callable[..., Any]:
    design = _design(model, settings)
    task = sweeps.plan(model, design, **options)
    return functools.partial(carry_out, task, design, engine=options.get("engine", "auto"))


def _sensitivity(model: Model, settings: Settings, options: dict[str, Any]) -> Callable[..., Any]:
    from sweep.api.global_sensitivity import KEYS, sensitivity

    study = settings["sensitivity"]
    check_keys(study, "sensitivity", KEYS)
    base = base_sample(settings.get("design", {}), study.get("method", "sobol"))
    return functools.partial(sensitivity, model, settings.get("vary"), **study, **base, **options)


def _control(model: Model, settings: Settings, options: dict[str, Any]) -> Callable[..., Any]:
    from sweep.api.control import KEYS, optimal_control

    problem = settings["control"]
    check_keys(problem, "control", KEYS)
    weights = problem.get("weights")
    design = _design(model, settings, *(weights if isinstance(weights, dict) else ()))
    return functools.partial(
        optimal_control, model, design if design.names else None, **problem, **options
    )


def _model(settings: Settings) -> Model:
    model = load(
        settings["model"], preset=settings.get("preset"), infected=settings.get("infected")
    )
    for table in ("set", "vary", "outputs"):
        for key in PLAIN:
            value = settings[table].get(key) if isinstance(settings.get(table), dict) else None
            is_formula = table == "outputs" and isinstance(value, str) and key != "preset"
            if value is not None and not is_formula and key not in model.parameters:
                raise SweepError(f'"{key}" is under [{table}]. {home(key)}')
    values = reading.entries(settings.get("set", {}), "set")
    with located("set"):
        return load(model, set=values)


def _design(model: Model, settings: Settings, *more_names: str) -> Design:
    keys = settings.get("design", {})
    names = [*map(str, Inputs(Flat(model)).elements()), *more_names] if "file" in keys else []
    design = design_of(settings.get("vary", {}), keys, names)
    for name in settings.get("set", {}):
        if str(Address.parse(name)) in (*design.names, design.by):
            raise SweepError(f'"{name}" is both set and varied. Keep one of the two.')
    return design


def _options(settings: Settings) -> dict[str, Any]:
    """The keywords that every kind of experiment takes."""
    solver = settings.get("solver", {})
    with located("solver"):
        Solver.of(solver)
    keys = ("outputs", "time", "points", "times")
    return {key: settings[key] for key in keys if key in settings} | solver
