"""The options that all studies share. `sweep --help` reads this, so it loads no numerics."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from sweep.engines.options import SOLVER_KEYS, Solver
from sweep.errors import SweepError, suggest

if TYPE_CHECKING:
    from distributed import Client

    from sweep.model import Address, Model
    from sweep.outputs.formulas import Formulas
    from sweep.outputs.plan import Plan, Times

FilePath = str | os.PathLike[str]
# The address of a Dask scheduler, or a client of one.
type Scheduler = str | Client


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a study's runs are computed, and where the result goes.

    Attributes:
        time: the end time, or `(start, end)`. None is the model's own.
        points, times: a number of evenly spaced times for series, or else a list of times.
        solver: the engine, the method and its tolerances.
        path: the file to write. None keeps the result in memory.
        force: whether to replace what is at `path`.
        progress: whether to show progress. None shows it once a study takes a while.
        scheduler: the cluster to run on. None is this machine.
        experiment: the text of the experiment file or command, for the record.
    """

    time: "Times | None" = None
    points: int | None = None
    times: "Times | None" = None
    solver: Solver = field(default_factory=Solver)
    path: FilePath | None = None
    force: bool = False
    progress: bool | None = None
    scheduler: Scheduler | None = None
    experiment: str | None = None

    @classmethod
    def of_call(
        cls, arguments: Mapping[str, Any], model: "Model", own_keys: Collection[str] = ()
    ) -> RunOptions:
        """The options among the `arguments` of a public function, which are its `locals()`.

        An option that the signature does not name arrives in `**solver`, so a new field of this
        class is a keyword of every such function. `solver_method` is the solver's `method`, in a
        function that has a `method` of its own. `own_keys` are offered for a misspelt keyword.
        """
        names = [each.name for each in dataclasses.fields(cls) if each.name != "solver"]
        solver = dict(arguments["solver"])
        given = {name: arguments[name] for name in names if name in arguments}
        given |= {name: solver.pop(name) for name in names if name in solver}
        if "solver_method" in arguments:
            solver["method"] = arguments["solver_method"]
        for key in solver:
            if key not in SOLVER_KEYS:
                cure = suggest(key, [*own_keys, *SOLVER_KEYS, *names])
                if key in ("set", "preset", *model.parameters):
                    cure = (
                        'Change the model first, with sweep.load(model, set={"name": value}, '
                        "preset=...) or model.with_values."
                    )
                raise SweepError(f'"{key}" is not an option. {cure}')
        return cls(solver=Solver.of(solver), **given)

    def plan(
        self,
        model: "Model",
        varied: Sequence[str],
        outputs: "Formulas",
        by: "Sequence[Address] | None" = None,
    ) -> "Plan":
        """The checked computation of `outputs` as a function of the `varied` values.

        The runner takes it as a task. A study that chooses its own rows, as an optimiser does,
        calls `start` on it once, and then calls the evaluator that this gives as often as it likes.
        """
        from sweep.outputs import Plan

        return Plan(model, varied, outputs, **self.for_task, by=by)

    @property
    def for_task(self) -> dict[str, Any]:
        """The options that decide the numbers, as keywords of a task."""
        return {name: getattr(self, name) for name in ("time", "points", "times", "solver")}

    @property
    def for_runner(self) -> dict[str, Any]:
        """The other options, as keywords of `carry_out`."""
        names = ("path", "force", "progress", "scheduler", "experiment")
        return {name: getattr(self, name) for name in names}
