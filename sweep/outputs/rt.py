"""`Rt` in an output's formula. It stands wherever a state could, as in `first_time(Rt < 1)`."""

import dataclasses
from collections.abc import Callable

import jax

from sweep.arrays import Parameters, Scalar, State
from sweep.errors import SweepError, located, suggest
from sweep.expression import Apply, Call, Expr, Index, Name, text
from sweep.expression.evaluation import Scope
from sweep.expression.tree import Computed
from sweep.model import Flat, Layout


def is_rt(node: Expr, flat: Flat) -> bool:
    """Whether `node` is `Rt` or `Rt(pathogen)`. Beside a model's own Rt it is written `Rt()`."""
    if isinstance(node, Call):
        return node.name == "Rt"
    return node == Name("Rt") and "Rt" not in flat.names


def with_rt(node: Expr, flat: Flat, place: str) -> Expr:
    """A formula in which each Rt knows how it is computed."""
    if is_rt(node, flat):
        # Most sweeps need none of the analysis.
        from sweep.analysis.r0.effective import effective_number

        pathogen = ", ".join(map(text, getattr(node, "args", ())))
        if pathogen and pathogen not in flat.pathogens:
            hint = suggest(pathogen, flat.pathogens) if flat.pathogens else "Write at(Rt, 30)."
            raise SweepError(f'{place} asks for Rt of "{pathogen}", which is no pathogen. {hint}')
        with located(place):
            function = effective_number(flat, pathogen or None)
        return Computed(text(node), _FromScope(function, flat.states, flat.parameters))
    if isinstance(node, Index):
        return Index(with_rt(node.base, flat, place), node.index)
    if isinstance(node, Call | Apply):
        return dataclasses.replace(node, args=tuple(with_rt(x, flat, place) for x in node.args))
    return node


@dataclasses.dataclass(frozen=True)
class _FromScope:
    """A function of `(t, y, p)`, as one of a formula's names. Equal functions share their code."""

    function: Callable[[Scalar, State, Parameters], jax.Array]
    states: Layout = dataclasses.field(compare=False)
    parameters: Layout = dataclasses.field(compare=False)

    def __call__(self, scope: Scope, t: Scalar) -> jax.Array:
        y, p = (x.pack({k: scope[k] for k in x.shapes}) for x in (self.states, self.parameters))
        return self.function(t, y, p)
