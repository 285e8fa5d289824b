"""A Python model gets the modules beside it, as they are when it is loaded."""

import importlib
import pickle
import sys

import pytest

import sweep
from sweep.formats import neighbours
from sweep.model import Flat
from sweep.runner import cluster

MODEL = """
import sweep
import {module} as own
model = sweep.Model(lambda t, y, p: {{"x": -own.RATE * y.x}}, initial={{"x": 1}}, parameters={{}})
"""
pytestmark = pytest.mark.windows


@pytest.fixture
def write(tmp_path):
    def write(folder, rate, module="own_rates"):
        file = tmp_path / folder / f"{module.replace('.', '/')}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("from own_base import RATE")
        (tmp_path / folder / "own_base.py").write_text(f"RATE = {rate}")
        (path := tmp_path / folder / "model.py").write_text(MODEL.format(module=module))
        return path

    yield write
    with neighbours.importable(tmp_path):
        for name in [name for name in sys.modules if name.startswith("own_")]:
            del sys.modules[name]


def rate(model):
    flat = Flat(model)
    return -flat.field(0.0, flat.y0, flat.p).item()


@pytest.mark.parametrize("module", ["own_rates", "own_package.rates"])
def test_each_folder_and_each_edit_gives_its_own_model(write, module):
    given = [("a", 0.5), ("b", 0.6), ("a", 0.7), ("a", 0.8)]
    models = [sweep.load(write(folder, value, module)) for folder, value in given]
    assert [*map(rate, models)] == [0.5, 0.6, 0.7, 0.8]
    assert [rate(pickle.loads(cluster._pickled(x))) for x in models] == [0.5, 0.6, 0.7, 0.8]


def test_a_programs_own_module_is_not_taken_for_the_models(write, monkeypatch):
    monkeypatch.syspath_prepend(write("program", 0.1).parent)
    own = importlib.import_module("own_rates")
    assert rate(sweep.load(write("other", 0.2))) == 0.2
    assert importlib.import_module("own_rates") is own and own.RATE == 0.1


def test_a_program_can_still_set_a_value_in_the_module(write):
    sweep.load(path := write("a", 0.5))
    importlib.import_module("own_rates").RATE = 0.9
    assert rate(sweep.load(path)) == 0.9


def test_a_namesake_of_a_library_is_not_imported(write):
    path = write("a", 0.5)
    path.with_name("numpy.py").write_text("1/0")
    path.with_name("random.py").write_text("1/0")
    path.write_text(f"import numpy, random\n{path.read_text()}")
    assert rate(sweep.load(path)) == 0.5
