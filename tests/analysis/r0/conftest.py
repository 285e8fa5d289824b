import numpy as np
import pytest

import sweep
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.engines.simd.backend import CompiledMap
from sweep.expression import evaluate, parse
from sweep.model import Flat, Inputs


class Scope(dict):
    def __missing__(self, name):
        return evaluate(self.definitions[name], self, self.t)

    def __contains__(self, name):
        return name in self.definitions or super().__contains__(name)


def function_of(formulas, definitions):
    def function(t, y, p):
        scope = Scope({name: values[name] for values in (y, p) for name in values})
        scope.t, scope.definitions = t, {k: parse(v, k) for k, v in definitions.items()}
        return {name: evaluate(parse(text, name), scope, t) for name, text in formulas.items()}

    return function


def pairs(text):
    return dict(map(str.strip, part.split("=", 1)) for part in text.split(";") if part.strip())


@pytest.fixture(scope="session")
def build():
    """A model from `S = ...; I = ...`, with values such as `beta=2, S=0.9`; other states are 0."""

    def build(equations, infected, *, where="", new="", options=None, **values):
        rates, definitions = pairs(equations), pairs(where)
        return sweep.Model(
            function_of(rates, definitions),
            initial={name: values.pop(name, 0.0) for name in rates},
            parameters=values,
            infected=infected.split() if isinstance(infected, str) else infected,
            definitions=function_of(definitions, definitions),
            new_infections=function_of(pairs(new), definitions) if new else None,
            **(options or {}),
        )

    return build


@pytest.fixture(scope="session")
def swept():
    """`function(threshold, p, y0)`, by default R0, for columns of values, on the SIMD kernel."""

    def swept(model, function=lambda threshold, p, y0: threshold(0.0, p, y0), **columns):
        flat = Flat(model)
        threshold, inputs = ReproductionNumber(flat), Inputs(flat, list(columns))
        kernel = CompiledMap(
            lambda row, fixed: function(threshold, *inputs(row, fixed)),
            len(columns),
            len(inputs.fixed),
        )
        rows = np.column_stack(list(columns.values())) if columns else np.zeros((1, 0))
        return kernel(rows.astype(float), inputs.fixed)

    return swept
