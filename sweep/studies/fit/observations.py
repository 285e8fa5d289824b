"""The table `[fit.observe]`: what each column of the data measures, and with what noise."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Row
from sweep.cache import cached
from sweep.design import reading
from sweep.engines.choice import batched
from sweep.errors import SweepError, located, one_of
from sweep.expression import Apply, Call, Expr, Initial, Name, check, evaluate, parse, text, walk
from sweep.expression.tree import children
from sweep.model import Flat, Layout
from sweep.outputs.formulas import Output
from sweep.studies.fit.noise import NOISES


class Observation:
    """One entry of the table.

    Attributes:
        column: the title of its column. `name` is the same, as a result's variables can have it.
        trees: its formulas by key: `mean`, and `sd` or `size` if given.
    """

    def __init__(self, column: str, spec: object) -> None:
        self.column, self.place = column, f"fit.observe.{column}"
        self.name = re.sub(r"[/\x00-\x1f]", "_", column.strip())
        if not isinstance(spec, Mapping):
            raise SweepError(
                f'{self.place} must be a table, such as {{ mean = "I", distribution = "poisson" }}.'
            )
        reading.check_keys(spec, self.place, ["mean", "distribution"], ["sd", "size"])
        self.distribution = one_of(f"{self.place}.distribution", spec["distribution"], NOISES)
        self.noise = NOISES[self.distribution]
        for key in spec.keys() & {"sd", "size"} - {self.noise.second}:
            cure = (
                f'Give "{self.noise.second}" in its place.' if self.noise.second else "Remove it."
            )
            raise SweepError(f'{self.place} is {self.distribution}, which has no "{key}". {cure}')
        if self.noise.second == "size" and "size" not in spec:
            raise SweepError(
                f'{self.place} is {self.distribution}, which needs "size": a number, a column, or '
                'a name such as "k" that has a range under [fit.free].'
            )
        keys = [key for key in ("mean", "sd", "size") if key in spec]
        self.trees = {key: self._parsed(spec[key], key) for key in keys}
        self.estimates_sd = self.noise.second == "sd" and "sd" not in spec
        self.is_incidence = any(map(_is_incidence, walk(self.trees["mean"])))

    def names(self) -> set[str]:
        """Every name in its formulas."""
        return {name for tree in self.trees.values() for name in names_in(tree)}

    def describe(self) -> dict[str, str]:
        return {"distribution": self.distribution} | {k: text(v) for k, v in self.trees.items()}

    def _parsed(self, given: object, key: str) -> Expr:
        place = f"{self.place}.{key}"
        if not isinstance(given, str):
            given = repr(reading.number(given, place))
        tree = parse(given, place)
        if key != "mean" and _is_constant(tree):
            check(tree, (), place)
            if not 0 < evaluate(tree, {}) < np.inf:
                raise SweepError(f"{place} is {text(tree)}. Give a number above 0.")
        return tree


def read_observations(observe: object) -> list[Observation]:
    if not isinstance(observe, Mapping) or not observe:
        raise SweepError(
            "fit.observe must name a column of the data, in a line such as "
            'cases = { mean = "I", distribution = "poisson" }.'
        )
    return [Observation(str(column), spec) for column, spec in observe.items()]


def names_in(tree: Expr) -> list[str]:
    return [node.name for node in walk(tree) if isinstance(node, Name)]


class ObservedFormula:
    """A formula of an observation, split into the terms that a run, the data or the search gives.

    In `tested*rho*per_interval(beta*S*I)`, the terms are a column, and the series `rho` and
    `per_interval(...)`. The arithmetic between them is done after the run, by the chain rule.

    Attributes:
        items: for each term that a run gives, its item, such as `series(rho)`.
        shapes: the shape of every term. Those that are no item are names: of a column, or of a
            free value that the model lacks.
    """

    def __init__(
        self, tree: Expr, place: str, flat: Flat, columns: Collection[str], new: Collection[str]
    ) -> None:
        self.tree = tree
        self.items: dict[Expr, Call] = {}
        self.shapes: dict[Expr, tuple[int, ...]] = {}
        for term in _terms(tree, columns):
            if isinstance(term, Name) and term.name in (*columns, *new):
                self.shapes[term] = ()
                continue
            for name in set(names_in(term)) & set(columns):
                raise SweepError(
                    f'{place} has the column "{name}" inside per_interval(). Move it outside.'
                )
            item = term if _is_incidence(term) else Call("series", (term,))
            assert isinstance(item, Call)
            try:
                self.shapes[term] = Output(flat, "", text(item), ()).shape
            except SweepError as error:
                raise SweepError(str(error).replace("outputs.", place, 1)) from None
            self.items[term] = item
        check(_without(tree, self.shapes), ["_"], place)
        self._layout = Layout({str(i): shape for i, shape in enumerate(self.shapes.values())})
        with located(place):
            shape = self.shapes.get(tree)
            if shape is None:
                shape = jax.eval_shape(self._value, np.zeros(self._layout.size)).shape
        if shape:
            raise SweepError(
                f"{place} is an array of the shape {shape}, but a column has one number a row. "
                "Take one element, as in I[0], or write sum(...)."
            )

    def __call__(self, terms: Mapping[Expr, np.ndarray], shape: tuple[int, int, int]) -> np.ndarray:
        """The formula as `shape`: `(runs, blocks, times)`, with the value and then its derivatives.

        Each of the `terms` is `(runs, blocks, *its shape, times)`.
        """
        if self.tree in self.shapes:
            return terms[self.tree]
        runs, blocks, times = shape
        result = np.zeros(shape)
        if not self.shapes:
            result[:, 0] = evaluate(self.tree, {})
            return result
        parts = np.concatenate([terms[t].reshape(runs, blocks, -1, times) for t in self.shapes], 2)
        value, gradient = self._compiled()(parts[:, 0].swapaxes(1, 2).reshape(runs * times, -1))
        gradient = gradient.reshape(runs, 1, times, -1).swapaxes(2, 3)
        result[:, 0] = value.reshape(runs, times)
        # A term that does not move adds nothing, even where the gradient is infinite.
        result[:, 1:] = np.where(parts[:, 1:] == 0, 0.0, parts[:, 1:] * gradient).sum(2)
        return result

    def _value(self, row: Row) -> jax.Array:
        given = dict(zip(self.shapes, self._layout.unpack(row).values(), strict=True))
        return jnp.asarray(evaluate(self.tree, {}, None, given), float)

    def _compiled(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        def both(row: Row) -> tuple[jax.Array, jax.Array]:
            return self._value(row), jax.jacfwd(self._value)(row)

        key = (ObservedFormula, self.tree, *self.shapes.items())
        return cached(key, lambda: batched(both, self._layout.size))


def _is_incidence(node: Expr) -> bool:
    return isinstance(node, Call) and node.name == "per_interval"


def _is_constant(tree: Expr) -> bool:
    return not any(isinstance(n, Name | Initial) or n == Call("time", ()) for n in walk(tree))


def _terms(node: Expr, columns: Collection[str]) -> Iterator[Expr]:
    """The largest parts of a formula that are a column, an incidence, or have neither in them."""
    if _is_constant(node):
        return
    is_mixed = any(map(_is_incidence, walk(node))) or set(names_in(node)) & set(columns)
    if is_mixed and children(node) and not _is_incidence(node):
        for child in children(node):
            yield from _terms(child, columns)
    else:
        yield node


def _without(node: Expr, terms: Collection[Expr]) -> Expr:
    """The formula with the name `_` for each term, so that the rest can be checked."""
    if node in terms:
        return Name("_")
    if isinstance(node, Apply | Call):
        return dataclasses.replace(node, args=tuple(_without(arg, terms) for arg in node.args))
    return _without(children(node)[0], terms) if children(node) else node
