"""The built-in models against their own pages in the manual."""

import re
from pathlib import Path

import numpy as np
import pytest

from sweep import SweepError
from sweep.expression import evaluate, parse
from sweep.model import Flat
from sweep.models import NAMES, built_in


def page(name):
    return (Path(__file__).parents[2] / f"docs/built-in/{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", NAMES)
def test_equations_are_those_of_the_page(name):
    flat = Flat(built_in(name))
    random = np.random.default_rng(0)
    # Values of one size, so that no term hides behind a larger one.
    y, p = random.uniform(0.2, 0.8, flat.y0.size), random.uniform(0.2, 0.8, flat.p.size)
    values = flat.states.unpack(y) | flat.parameters.unpack(p)
    values["N"] = sum(values[s] for s in flat.states.labels if s not in ("S_m", "I_m", "B"))
    equations = re.search(r"```text\n(.*?)```", page(name), re.DOTALL)[1]
    for left, right in re.findall(r"(\S+) +=(.+)", equations):
        values[left] = evaluate(parse(right, left), values)

    expected = [values[f"{state}'"] for state in flat.states.labels]
    np.testing.assert_allclose(flat.field(0.0, y, p), expected, rtol=1e-12)
    assert flat.definitions(0.0, y, p)["N"] == pytest.approx(values["N"])


@pytest.mark.parametrize("name", NAMES)
def test_values_units_and_meanings_are_those_of_the_page(name):
    model = built_in(name)
    tables = page(name).partition("## Published")[0]
    rows = re.findall(r"^\| `(\w+)` \| (\S+) \| ([^|]*) \| ([^|]+) \|$", tables, re.MULTILINE)
    assert {key: (float(value), unit, meaning) for key, value, unit, meaning in rows} == {
        key: (value, model.units.get(key, ""), model.descriptions[key])
        for key, value in {**model.initial, **model.parameters}.items()
    }


@pytest.mark.parametrize("name", NAMES)
def test_the_default_is_endemic_and_that_preset_undoes_any_other(name):
    model = built_in(name)
    assert model.name == name
    for preset in model.presets:
        back = model.with_preset(preset).with_preset("endemic")
        assert (back.parameters, back.initial) == (model.parameters, model.initial)


def test_the_reconstruction_says_so():
    assert "reconstruction" in built_in("typhoid-carrier").description


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(SweepError, match='Did you mean "diarrhoea"'):
        built_in("diarrhea")
