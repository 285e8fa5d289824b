"""What is derived for R0 serves other values, but never ones that would be read differently."""

import itertools

import pytest

import sweep
from sweep import cache
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.model import Flat
from sweep.system.graph import ModelGraph

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")


def test_other_values_derive_nothing_and_add_no_nodes():
    model = sweep.load("diarrhoea")
    first, value = ReproductionNumber(Flat(model)), sweep.r0(model)
    size, eager = first.derivation.nodes.graph.size, first.method.eager
    for factor in 0.5, 2, 7:
        changed = model.with_values({"beta": factor * model.parameters["beta"]})
        assert sweep.r0(changed) == pytest.approx(factor * value)
        assert ReproductionNumber(Flat(changed)).method.eager is eager
    assert first.derivation.nodes.graph.size == size


def test_the_order_of_questions_does_not_matter(build):
    # R holds the recovered where its rate is the lower, and otherwise a group of its own.
    model = build("S = -b*S*I; I = b*S*I + c*R*I - I; R = I - c*R*I", "I", b=2, c=1, S=2, R=3)
    expected = {1: 10, 4: 16}
    for order in itertools.permutations(expected):
        cache.entries.clear()
        for c in order:
            assert sweep.r0(model.with_values({"c": c})) == pytest.approx(expected[c])


def test_a_changed_global_is_seen():
    outside = {}

    def sis(t, y, p):
        change = outside["beta"] * y.S * y.I - y.I
        return {"S": -change, "I": change}

    outside["beta"] = 2.0
    model = sweep.Model(sis, initial={"S": 1, "I": 0}, infected=["I"])
    assert sweep.r0(model) == 2
    outside["beta"] = 3.0
    assert sweep.r0(model) == 3


def test_a_global_in_a_starting_formula_or_a_swap_of_equations_is_seen():
    outside = {"share": 1.0, "names": "SI"}

    def sis(t, y, p):
        change = p.beta * y.S * y.I - y.I
        return dict(zip(outside["names"], (-change, change), strict=True))

    parameters = {"c": 4, "beta": lambda p: outside["share"] * p.c}
    model = sweep.Model(sis, initial={"S": 1, "I": 0}, parameters=parameters, infected=["I"])
    graph = ModelGraph.of(Flat(model))
    assert ModelGraph.of(Flat(model.with_values({"c": 2}))) is graph
    for change in {"share": 0.5}, {"share": 1.0, "names": "IS"}:
        outside |= change
        assert ModelGraph.of(Flat(model)).hash != graph.hash
