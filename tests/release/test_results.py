"""Result files that the release wrote. If a test fails, mend the code; never record them again."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import sweep
from tests.release import released
from tests.release.released import EXPERIMENTS, MADE_BY, UNFINISHED, command

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

RESULTS = released.recorded("results")
every_result = pytest.mark.parametrize("name", RESULTS)


def load(path):
    with sweep.open_result(path) as result:
        return result.load()


def assert_close(new, old, rtol):
    for name, variable in old.variables.items():
        assert new[name].dims == variable.dims, name
        if variable.dtype.kind == "f":
            np.testing.assert_allclose(new[name], variable, rtol=rtol, atol=1e-9, err_msg=name)
        else:
            assert new[name].values.tolist() == variable.values.tolist(), name


@every_result
def test_it_opens_whole(name):
    released.assert_kept(released.contents(load(f"{name}.h5")), RESULTS[name]["contents"])


@every_result
def test_it_shows(name):
    attrs = RESULTS[name]["contents"]["attrs"]
    assert attrs["kind"] in command(f"show {name}.h5").stdout
    shown = json.loads(command(f"show {name}.h5 --json").stdout)
    assert set(RESULTS[name]["json"]) - set(released.keys(shown)) == set()
    assert (shown["kind"], shown["complete"]) == (attrs["kind"], attrs["complete"])


@every_result
def test_it_exports(name):
    columns, old = released.exported(name), RESULTS[name]["csv"]
    assert list(columns.items())[: len(old)] == list(old.items())


@every_result
def test_it_plots(name):
    assert set(RESULTS[name]["figures"]) <= set(sweep.plot(f"{name}.h5"))
    command(f"plot {name}.h5 -o figure.png --dpi 30 --only {RESULTS[name]['figures'][0]}")
    (figure,) = Path().glob("figure*.png")
    assert figure.read_bytes().startswith(b"\x89PNG")


@every_result
def test_it_reports(name):
    command(f"report {name}.h5 -o page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "<table" in page and ("<img" in page or "<svg" in page)
    assert RESULTS[name]["contents"]["attrs"]["created"] in page


@pytest.mark.parametrize("name", [*EXPERIMENTS, "simulation"])
def test_a_finished_result_is_recognised_as_done(name):
    before = Path(f"{name}.h5").read_bytes()
    command(MADE_BY[name])
    assert Path(f"{name}.h5").read_bytes() == before


def test_python_recognises_a_result_as_done():
    before = Path("series.h5").read_bytes()
    arguments = "models/ages.toml", {"C[0,0]": [5, 10, 15]}, {"infected": "series(I)"}
    sweep.run(*arguments, points=7, path="series.h5").close()
    assert Path("series.h5").read_bytes() == before


def test_another_experiment_is_not_taken_for_done():
    before = Path("grid.h5").read_bytes()
    command(f"{MADE_BY['grid']} --set share=0.31", exits=2)
    assert Path("grid.h5").read_bytes() == before


@pytest.mark.parametrize("name", ["grid", "sample", "table", "series", "r0-axis"])
def test_the_experiment_gives_the_same_numbers_again(name):
    command(f"run {name}.toml -o again.h5 --no-plots")
    assert_close(load("again.h5"), load(f"{name}.h5"), rtol=1e-4)


def test_the_bifurcations_are_found_again():
    old = load("bifurcation.h5")
    command(f"{MADE_BY['bifurcation']} --force")
    new = load("bifurcation.h5")
    for kind in ("fold", "branch point"):
        found, known = (r.beta.values[r.bifurcation.values == kind] for r in (new, old))
        assert known.size and np.sort(found) == pytest.approx(np.sort(known), rel=1e-6)


def test_the_model_is_rebuilt_from_a_result_alone():
    Path("models/events.toml").unlink()
    command("verify grid.h5 --runs 3")


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_result_resumes(name):
    command(f"run {name}.toml -o unbroken.h5 --no-plots")
    unbroken = load("unbroken.h5")
    # A value that no solver gives tells a row that was kept from one that was computed again.
    first = (0,) * unbroken.peak.ndim
    with h5py.File(f"{name}.h5.partial", "r+") as file:
        file["peak"][first] = unbroken.peak[first] = -1.0
    before = load(f"{name}.h5.partial")
    done = before.status.values == 0
    assert done[first] and not done.all()

    command(MADE_BY[name])
    after = load(f"{name}.h5")
    assert after.attrs["complete"] == 1 and not Path(f"{name}.h5.partial").exists()
    assert after.attrs["engine"] == before.attrs["engine"]
    for output in before.data_vars:
        np.testing.assert_array_equal(after[output].values[done], before[output].values[done])
    assert_close(after, unbroken, rtol=1e-4)
