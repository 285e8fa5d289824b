"""An experiment that is checked and ready to run."""

import dataclasses
from dataclasses import dataclass

from sweep.design import reading
from sweep.engines.options import Solver
from sweep.errors import SweepError, located
from sweep.experiment.settings import PLAIN, TIMING, check_keys, home
from sweep.formats import load
from sweep.model import Model
from sweep.studies.base import Job, Settings, Study
from sweep.studies.options import RunOptions
from sweep.studies.registry import study_asked_for


@dataclass(frozen=True)
class Experiment:
    """A kind of study, and the job that carries it out."""

    study: Study
    run: Job

    @classmethod
    def of(cls, settings: Settings, options: RunOptions | None = None) -> Experiment:
        """From the keys of an experiment file. Nothing is compiled or run.

        `options` has those that no file gives, such as where the result goes.
        """
        study = study_asked_for(settings)
        if study.needs_outputs and not settings.get("outputs"):
            raise SweepError(
                'There is nothing to measure. Give [outputs] a line such as peak = "peak(I)", '
                'or give --measure "peak(I)".'
            )
        if "stochastic" in settings:
            _check_meant_for_replicates(settings)
        model = _model(settings)
        with located("solver"):
            solver = Solver.of(settings.get("solver", {}))
        if study.table:
            check_keys(settings[study.table], study.table, study.keys)
        timing = {key: settings[key] for key in TIMING if key in settings}
        options = dataclasses.replace(options or RunOptions(), solver=solver, **timing)
        return cls(study, study.prepare(model, settings, options))


def _check_meant_for_replicates(settings: Settings) -> None:
    """Refuse a flag or a key of the design or the solver that is meant for [stochastic]."""
    design, method = settings.get("design", {}), settings.get("solver", {}).get("method")
    if method in ("exact", "leap"):
        raise SweepError(
            f'"{method}" is no method of the solver. Write method = "{method}" under [stochastic].'
        )
    if design.get("kind", "grid") in ("grid", "table"):
        for key, meant in ("runs", "replicates"), ("seed", "seed"):
            if key in design:
                raise SweepError(
                    f'"{key}" is for a sampled design, and this one is not. For the replicates, '
                    f"write {meant} = {design[key]} under [stochastic]; for a sample, choose its "
                    "kind with --design."
                )


def _model(settings: Settings) -> Model:
    """The model that an experiment names, with the values under `[set]`."""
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
