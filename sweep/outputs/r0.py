"""R0 as an output of a sweep. It needs no trajectory."""

from collections.abc import Sequence
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.eager_inputs import EagerInputs
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Parameters, Rows, Scalar, State
from sweep.compiler import Unsupported
from sweep.engines.base import Arguments, Backend
from sweep.engines.simd.backend import SimdBackend
from sweep.expression import text
from sweep.model import Address, Flat
from sweep.outputs import pointwise
from sweep.outputs.pipeline import Items, Source
from sweep.system.graph import ModelGraph
from sweep.system.request import Request, joined, split

# From this many infected states on, NumPy's linear algebra outruns XLA's, for any number of runs.
_MANY_INFECTED = 100


class R0Output:
    """R0 of one model, for runs that start at `t0` and differ in `varied`.

    `by` is what its derivatives are taken by, if any are.
    """

    def __init__(
        self, flat: Flat, t0: float, varied: Sequence[Address] = (), by: Sequence[Address] = ()
    ) -> None:
        self.r0, self._t0 = ReproductionNumber(flat), t0
        self._repays_compiling = bool(varied) and len(flat.infected) < _MANY_INFECTED
        # A quick sweep that is run again should not pay for these each time.
        values = flat.p.tobytes(), flat.y0.tobytes(), t0, flat.model.name
        key = self.r0.method, *values, tuple(varied), tuple(by)
        last: dict[tuple, list[str]] = ModelGraph.of(flat).kept(R0Output, dict)
        if (found := last.get(key)) is None:
            last.clear()
            found = last[key] = self.r0.assumptions(t0, varied=varied, by=by)
        self.assumptions: list[str] = found

    def warnings(self) -> list[str]:
        """What the user should know before the runs. Each run checks the method's conditions."""
        flat, derivation = self.r0.flat, self.r0.derivation
        in_doubt = flat.declares_disease_free or (derivation and derivation.doubtful(flat.y0))
        return self.assumptions + (self.r0.cautions(self._t0) if in_doubt else [])

    def attrs(self) -> dict[str, str]:
        """The attributes of an output that uses R0."""
        return {"note": self.r0.note(self._t0), "assumptions": "\n".join(self.assumptions)}

    def is_eager(self, backend: Backend) -> bool:
        """Whether NumPy works R0 out, with nothing compiled.

        The number of runs has no say in it, since it must not change the last digits of any.
        """
        return isinstance(backend, SimdBackend) and not self._repays_compiling

    def source(self, request: Request, backend: Backend) -> Source:
        derivation = self.r0.derivation
        if self.is_eager(backend) and (not request.addresses or (derivation and derivation.arrays)):
            with suppress(Unsupported):
                return self._eager_source(request)

        def values(t: Scalar, p: Parameters, y0: State) -> tuple[jax.Array, jax.Array]:
            found = self.r0(t, p, y0)
            parts = [
                found.pathogens[text(i.args[0])] if i.args else found.overall
                for i in request.shapes
            ]
            return joined(parts), jnp.asarray(found.status)

        reverse = len(request.addresses) > len(request.shapes)
        return pointwise.source(request, values, backend, reverse, self.r0.is_small)

    def _eager_source(self, request: Request) -> Source:
        r0, inputs = self.r0, EagerInputs(request.inputs, request.addresses)
        pathogens = [text(item.args[0]) if item.args else None for item in request.shapes]
        row_size, shared_size = request.sizes

        def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
            t, fixed = float(arguments.shared[0]), arguments.shared[2:shared_size]
            table = np.full((len(rows), 1 + len(request.addresses), len(pathogens)), np.nan)
            status = np.zeros(len(rows), "int32")
            for i, row in enumerate(rows[:, :row_size]):
                arguments.stop.check()
                p, y0 = inputs(row, fixed)
                found = r0.at(t, p, y0)[0]
                status[i] = found.status
                for j, name in enumerate(() if found.status else pathogens):
                    table[i, 0, j] = found.pathogens[name] if name else found.overall
                    if request.addresses:
                        table[i, 1:, j] = inputs.chained(r0.gradient(t, p, y0, name), row, fixed)
            values = table if request.addresses else table[:, 0]
            return split(values, request.shapes, values.ndim - 1), status

        return run
