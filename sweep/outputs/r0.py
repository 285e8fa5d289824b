"""R0 as an output of a sweep. It needs no trajectory."""

from collections.abc import Sequence

import jax

from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Parameters, Scalar, State
from sweep.engines.base import Backend
from sweep.expression import text
from sweep.model import Address, Flat
from sweep.outputs import pointwise
from sweep.outputs.pipeline import Source
from sweep.system.graph import ModelGraph
from sweep.system.request import Request, joined


class R0Output:
    """R0 of one model, for runs that start at `t0` and differ in `varied`.

    `by` is what its derivatives are taken by, if any are.
    """

    def __init__(
        self, flat: Flat, t0: float, varied: Sequence[Address] = (), by: Sequence[Address] = ()
    ) -> None:
        self.r0, self._t0 = ReproductionNumber(flat), t0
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

    def source(self, request: Request, backend: Backend) -> Source:
        def values(t: Scalar, p: Parameters, y0: State) -> tuple[jax.Array, jax.Array]:
            found = self.r0(t, p, y0)
            parts = [
                found.pathogens[text(i.args[0])] if i.args else found.overall
                for i in request.shapes
            ]
            return joined(parts), found.status

        reverse = len(request.addresses) > len(request.shapes)
        return pointwise.source(request, values, backend, reverse, self.r0.is_small)
