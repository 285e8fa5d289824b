"""A stochastic sweep's computation: a plan whose runs are replicates of a jump process."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.arrays import Array, Rows
from sweep.compiler import Unsupported
from sweep.compiler.philox import WORD
from sweep.engines.base import Arguments, Backend
from sweep.engines.choice import Computation, Evaluator, batched, on_simd
from sweep.engines.simd.stochastic.loop import JUMP_METHODS, JumpSolve
from sweep.errors import SweepError, one_of, suggest, warn
from sweep.expression import text
from sweep.model import Model
from sweep.outputs import along_run
from sweep.outputs.formulas import AT_EQUILIBRIUM, Formulas, Output
from sweep.outputs.pipeline import Items, Source
from sweep.outputs.plan import Plan
from sweep.system.jumps import JumpFlows, JumpProcess, is_whole
from sweep.system.request import Request
from sweep.task import Choice

# The default of `max_steps`: a few hundredths of a second for each replicate.
MOST_JUMPS = 10_000_000
_WITHOUT = "Ask for it in an experiment without [stochastic]."


@dataclass(frozen=True, kw_only=True)
class Stochastic:
    """The checked keys of the `[stochastic]` table, with their defaults."""

    method: str = "exact"
    replicates: int = 1000
    seed: int = 0
    step: float | None = None

    def __post_init__(self) -> None:
        one_of("stochastic.method", self.method, JUMP_METHODS)
        for key, least, limit in ("replicates", 1, WORD), ("seed", 0, 2**63):
            value = getattr(self, key)
            if not (_is_number(value) and least <= value < limit and value == int(value)):
                raise SweepError(
                    f"stochastic.{key} is {value!r}. Give a whole number from {least} to "
                    f"{limit - 1:,}."
                )
            object.__setattr__(self, key, int(value))
        if self.method == "exact" and self.step is not None:
            raise SweepError(
                'stochastic.step is given, but the method "exact" takes no steps. Leave it out, or '
                'write method = "leap".'
            )
        if self.method == "leap":
            if self.step is None or not (_is_number(self.step) and 0 < self.step < math.inf):
                raise SweepError(
                    f"stochastic.step is {'missing' if self.step is None else repr(self.step)}. "
                    'The method "leap" needs a positive step, well below the shortest stay in a '
                    "state, such as step = 0.1."
                )
            object.__setattr__(self, "step", float(self.step))

    @classmethod
    def of(cls, keys: object) -> Stochastic:
        if not isinstance(keys, Mapping):
            raise SweepError(
                f'stochastic is {keys!r}. Give a table, such as {{"replicates": 1000, "seed": 0}}.'
            )
        known = [field.name for field in dataclasses.fields(cls)]
        for key in keys:
            if key not in known:
                raise SweepError(f'"{key}" is not a key of stochastic. {suggest(key, known)}')
        return cls(**keys)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class StochasticPlan(Plan):
    """A `Task` for the rows of a `Replicated` design, which end in two numbers of their own."""

    def __init__(
        self,
        model: Model,
        varied: Sequence[str],
        outputs: Formulas,
        stochastic: Stochastic,
        **options: Any,
    ) -> None:
        super().__init__(model, varied, outputs, **options)
        self.stochastic = stochastic
        self._check_solver()
        for output in self.outputs:
            _check_output(output)
        if ("run", False) not in self._requests:
            raise SweepError(
                "No output is left to chance, so the replicates would all be alike. Add one such "
                'as size = "final(R)", or leave out [stochastic].'
            )
        self.jumps = JumpFlows(self.inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.model, self.varied, self.formulas, self.stochastic
        return functools.partial(StochasticPlan, **self._options), given

    def describe(self) -> dict[str, Any]:
        keys = dataclasses.asdict(self.stochastic) | {"hash": self.jumps.hash}
        return super().describe() | {"stochastic": keys}

    def signature(self) -> tuple[Hashable, ...]:
        return *super().signature(), self.stochastic.method, self.jumps.hash

    @property
    def is_one_run(self) -> bool:
        return False

    def check_counts(self, rows: np.ndarray) -> None:
        """Refuse rows of varied values from which a run would not start with whole numbers."""
        y0 = self._initial(rows) if self.varied else self.flat.y0[None]
        y0, own = y0 * self.jumps.volumes, self.flat.y0 * self.jumps.volumes
        for run, state in np.argwhere(self.jumps.counted & ~is_whole(y0))[:1]:
            name, value = self.flat.states.labels[state], y0[run, state]
            pairs = [f"{k} = {x:g}" for k, x in zip(self.varied, rows[run], strict=True)]
            where = f" where {', '.join(pairs)}" if value != own[state] and pairs else ""
            cure = "Give each state a whole number; in a formula, round it with floor()."
            if 0 < y0[run, self.jumps.counted].sum() < 1.01:
                cure = (
                    "The model seems to be in proportions. Write it in counts, such as S = 990 "
                    "and I = 10, with beta*S*I/N for infection."
                )
            raise SweepError(
                f"{name}(0) is {value:.10g}{where}, but a stochastic run counts individuals. {cure}"
            )

    def start(self, runs: int, earlier: Choice | None = None) -> Evaluator:
        self._warn()
        try:
            evaluator = on_simd(self, taylor=False)
        except Unsupported as reason:
            raise SweepError(
                f'Stochastic runs need the "simd" engine, but the model {reason}. '
                "Write it with the functions that formulas have, or leave out [stochastic]."
            ) from None
        seed, step = self.stochastic.seed, self.stochastic.step or 0.0
        arguments = evaluator.arguments._replace(chance=np.array([seed % WORD, seed // WORD, step]))
        choice = Choice("simd", self.stochastic.method)
        return dataclasses.replace(evaluator, arguments=arguments, choice=choice)

    def pipeline(self, backend: Backend, reverse: bool = False) -> Computation:
        pipeline = super().pipeline(backend)

        def compute(rows: Rows, arguments: Arguments) -> tuple[dict[str, Array], Array]:
            return pipeline(rows[:, :-2], arguments._replace(replicates=rows[:, -2:]))

        return compute

    def _source(self, backend: Backend, reverse: bool, kind: str, request: Request) -> Source:
        if kind != "run":
            return super()._source(backend, reverse, kind, request)
        process = JumpProcess(request, self.jumps)
        solve = JumpSolve(process, *request.sizes, self.stochastic.method)

        def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
            assert arguments.replicates is not None and arguments.chance is not None
            shared = np.append(arguments.shared, arguments.chance)
            found = solve(
                np.hstack([rows, arguments.replicates]), arguments._replace(shared=shared)
            )
            return along_run.items_of(process, found.values, found.samples), found.status

        return run

    @functools.cached_property
    def _initial(self) -> Callable[[np.ndarray], np.ndarray]:
        return batched(lambda row: self.inputs(row, self.inputs.fixed)[1], len(self.varied))

    def _check_solver(self) -> None:
        solver, step = self.solver, self.stochastic.step
        for key, other in ("engine", "diffrax"), ("device", "gpu"), ("precision", "float32"):
            if getattr(solver, key) == other:
                raise SweepError(
                    f'Stochastic runs need the "simd" engine, in float64 on the CPU, but {key} is '
                    f'"{other}". Leave out {key}.'
                )
        if solver.method != "auto" or solver.max_step:
            key = "max_step" if solver.max_step else "method"
            raise SweepError(
                f"solver.{key} is for differential equations, which a stochastic run does not "
                "solve. Leave it out, and give method and step under [stochastic]."
            )
        # A replicate counts its draws in one word of the generator's counter.
        if solver.max_steps > WORD // 4:
            raise SweepError(f"max_steps is {solver.max_steps:,}. Give at most {WORD // 4:,}.")
        if step and (leaps := (self.span[1] - self.span[0]) / step) > solver.max_steps:
            raise SweepError(
                f"stochastic.step is {step:g}, so a run would take {leaps:,.0f} leaps, but "
                f"max_steps is {solver.max_steps:,}. Lengthen the step, or raise max_steps."
            )

    def _warn(self) -> None:
        super()._warn()
        if step := self.stochastic.step:
            state, stay = self.jumps.shortest_stay(self.span[0])
            if step > stay / 4:
                warn(
                    f"stochastic.step is {step:g}, but at the start a stay in {state} lasts only "
                    f"{stay:.3g}. Leaps so long bias the result: use a tenth of that or less."
                )
        for event, state in self.jumps.fractions(self.span[0]):
            warn(
                f"events[{event}] may leave {state} between two whole numbers. It then goes to one "
                "of them at random, which keeps its mean and any total."
            )


def _check_output(output: Output) -> None:
    for node in output.slopes:
        raise SweepError(
            f'outputs.{output.name} has "{text(node)}", but a stochastic run has no derivatives. '
            f"{_WITHOUT} Or vary the parameter, and compare the means."
        )
    for item in output.shapes:
        if item.name in AT_EQUILIBRIUM:
            raise SweepError(
                f'outputs.{output.name} has "{text(item)}", but a stochastic run never comes to an '
                f"equilibrium. {_WITHOUT} Or take a late mean, with integral(x, a, b)/(b - a)."
            )
