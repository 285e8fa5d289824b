"""`periodic_R0(T)` as an output of a sweep. It integrates periods of its own, not the run."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from sweep.analysis.periodic.forced import ForcedModel
from sweep.analysis.periodic.threshold import PeriodicThreshold
from sweep.analysis.r0.effective import derivation_for
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Row, Rows
from sweep.engines.base import Arguments, Backend
from sweep.engines.choice import batched
from sweep.errors import SweepError, warn
from sweep.expression import Call, text
from sweep.model import Inputs
from sweep.outputs.pipeline import Items, Source
from sweep.system.graph import ModelGraph
from sweep.system.request import Request


class PeriodicOutput:
    """The periodic thresholds that are `items`, for runs over `span`."""

    def __init__(
        self, inputs: Inputs, items: Sequence[Call], span: tuple[float, float], precision: str
    ) -> None:
        flat = inputs.flat
        self._inputs, self._items, self._span, self._precision = inputs, items, span, precision
        r0 = ReproductionNumber(flat)
        derivation = derivation_for(r0, "periodic_R0()")
        flat.check_covered(span[0], math.inf)
        self.key: Hashable = r0.method
        self._model = ModelGraph.of(flat).kept(
            (ForcedModel, r0.method), lambda: ForcedModel(flat, derivation)
        )

    def check_periods(self) -> None:
        """Refuse a period that the model lacks at its own values; or warn, if those are varied."""
        for item in dict.fromkeys(self._items):
            if self._has_period(item):
                continue
            message = (
                f"{text(item)} needs a model that repeats after that time, and "
                f"{self._inputs.flat.model.name} does not. Give a whole multiple of the period of "
                'its rates, its inputs and each event\'s "every", with no "until" before the end.'
            )
            if not self._inputs.varied:
                raise SweepError(message)
            warn(f"At the model's own values: {message}")

    def _has_period(self, item: Call) -> bool:
        flat = self._inputs.flat

        def repeats(row: Row) -> jax.Array:
            (t0, t1), p, y0 = row[:2], row[2 : 2 + flat.p.size], row[2 + flat.p.size :]
            period = flat.value(item.args[0], t0, y0, p, y0)
            return self._model.repeats((t0, t1), period, p, y0).astype(float)

        row = np.concatenate([self._span, flat.p, flat.y0])
        key = (PeriodicOutput, self.key, item.args[0])
        return bool(ModelGraph.of(flat).kept(key, lambda: batched(repeats, len(row)))(row[None])[0])

    def source(self, request: Request, backend: Backend, reverse: bool = False) -> Source:
        if reverse:
            raise SweepError('mode "reverse" cannot follow periodic_R0(). Use mode "forward".')
        flat, thresholds = request.inputs.flat, {}
        for item in request.shapes:
            own = flat.pathogens[text(item.args[1])] if item.args[1:] else flat.infected
            given = self._model, item.args[0], np.searchsorted(flat.infected, own)
            thresholds[item] = PeriodicThreshold(request, *given, backend, self._precision)

        def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
            items, status = {}, backend.xp.zeros(len(rows), "int32")
            for item, threshold in thresholds.items():
                values, own = threshold(rows if backend.xp is np else _sealed(rows), arguments)
                items[item], status = values if request.addresses else values[:, 0], status | own
            return items, status

        return run


@jax.custom_jvp
def _sealed(rows: jax.Array) -> jax.Array:
    """Derivatives come from the request. Those of the searches' steps would mean nothing."""
    return rows


@_sealed.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> tuple:
    raise SweepError("periodic_R0() has first derivatives only. Take differences of those.")
