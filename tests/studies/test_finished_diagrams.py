import shutil

import pytest

import sweep
from sweep.studies.bifurcation import compute
from tests.release.released import DATA

MODEL = DATA / "models" / "saturated.toml"
RANGE = {"from": 0.002, "to": 0.016, "count": 20}


class Computed(Exception):
    """The branches were followed again."""


def forbid_computing(monkeypatch):
    def refuse(*_):
        raise Computed

    monkeypatch.setattr(compute, "Branches", refuse)


@pytest.fixture(scope="module", params=["of the release", "new"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("diagram") / "b.h5"
    if request.param == "new":
        sweep.bifurcate(MODEL, {"beta": RANGE}, path=path)
    else:
        shutil.copy(next(DATA.rglob("bifurcation.h5")), path)
    return path


def test_a_finished_diagram_is_returned_as_it_is(path, monkeypatch):
    forbid_computing(monkeypatch)
    before = path.read_bytes()
    assert sweep.bifurcate(MODEL, {"beta": RANGE}, path=path).equals(sweep.open_result(path))
    assert path.read_bytes() == before


def test_another_diagram_is_not_taken_for_it(path, tmp_path, monkeypatch):
    forbid_computing(monkeypatch)
    changed = tmp_path / MODEL.name
    changed.write_text(MODEL.read_text("utf-8").replace("0.2*I", "0.25*I"), "utf-8")
    for model, vary, force in [
        (MODEL, RANGE, True),
        (MODEL, RANGE | {"to": 0.017}, False),
        (MODEL, RANGE | {"count": 100}, False),
        (changed, RANGE, False),
    ]:
        with pytest.raises(Computed):
            sweep.bifurcate(model, {"beta": vary}, path=path, force=force)
