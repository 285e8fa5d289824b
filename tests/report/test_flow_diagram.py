"""The flow diagram: its arrows against the models' equations, and its layout."""

import itertools
from xml.etree import ElementTree

import numpy as np
import pytest

import sweep
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.report.figures import style
from sweep.report.flow_diagram.contents import Contents
from sweep.report.flow_diagram.diagram import FlowDiagram
from sweep.report.flow_diagram.routing import points_on


def flat_of(flows, initial, parameters):
    return Flat(sweep.Model(None, flows=flows, initial=initial, parameters=parameters))


def arrows(flat):
    return {(x.source, x.target): x.rate.latex.replace(" ", "") for x in Contents(flat).arrows}


def test_the_arrows_are_those_of_the_paper():
    assert arrows(Flat(sweep.load("diarrhoea"))) == {
        (None, "S"): r"\Lambda",
        ("S", "I"): r"\betaSI",
        ("I", "T"): r"\gammapI",
        ("I", "R"): r"\left(1-p\right)\gammaI",
        ("T", "R"): r"\sigmaT",
        **{(state, None): rf"\mu{state}" for state in "SITR"},
    }


def test_an_array_is_one_box_with_one_formula_only_if_that_holds_for_every_group():
    flows = {"S -> I": "S*(C @ I)", "I[0] ->": "I[0]", "I[1] ->": "2*I[1]", "I[2] ->": "I[2]"}
    found = arrows(flat_of(flows, {"S": np.ones(3), "I": np.ones(3)}, {"C": np.ones((3, 3))}))
    assert found == {("S", "I"): r"S_{i}\Sigma_{j}C_{ij}I_{j}", ("I", None): r"I_{0},\\ldots"}


@pytest.mark.parametrize("name", ["typhoid-carrier", "malaria-typhoid"])
def test_no_rate_touches_a_box_an_arrow_or_another_rate(name):
    diagram = FlowDiagram(Flat(sweep.load(name)))
    figure = diagram.figure()
    figure.draw_without_rendering()
    (axes,), (boxes, routes, _) = figure.axes, diagram.arrangement
    drawn = [x.get_window_extent().padded(-1) for x in axes.texts[len(boxes) :]]
    drawn += [x.get_window_extent() for x in axes.patches[: len(boxes)]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(drawn, 2))
    points = axes.transData.transform(np.vstack([points_on(route.curve) for route in routes]))
    assert not any(box.count_contains(points) for box in drawn)


def test_chains_run_to_the_right_and_populations_lie_in_rows():
    flows = {f"{a} -> {b}": a for a, b in ["SE", "EI", "IR", "RS", "VW"]}
    diagram = FlowDiagram(flat_of(flows, dict.fromkeys("SIREVW", 1), {}))
    x, y = diagram.arrangement.boxes[[0, 3, 1, 2, 4, 5], :2].T
    assert (np.diff(x[:4]) > 0).all() and x[4] < x[5]
    assert len(set(y[:4])) == 1 and y[4] == y[5] < y[0]


def test_odd_names_and_rates_are_drawn_as_text():
    flows = {"-> _a_b_": "end_x if t % 7 < 5 else 0", "_a_b_ -> input": "max(_a_b_, 1)"}
    diagram = FlowDiagram(flat_of(flows, {"_a_b_": 1, "input": 0}, {"end_x": 1}))
    assert ElementTree.fromstring(style.render(diagram.figure(), "svg")).tag.endswith("svg")
    _, picture = diagram.tikz().split("\n", 1)
    assert r"end\_x" in picture and r"\input" not in picture
    assert picture.count("%") == picture.count(r"\%") and picture.count(r"\draw[->") == 2


def test_a_model_with_too_many_states_has_no_diagram():
    with pytest.raises(SweepError, match="has room for"):
        FlowDiagram(flat_of({"X ->": "X"}, {"X": np.ones(500)}, {}))
