"""Data as people keep them, groups, and what is refused."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import sweep
from sweep.studies.fit.task import _FitWorker

LEVEL = {"y": {"mean": "c", "distribution": "poisson"}}
C = {"c": {"from": 0.1, "to": 100}}
RATE = {"k": {"from": 0.01, "to": 5, "scale": "log"}}
DATES = [datetime.date(2020, 3, day) for day in (12, 13, 15)]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "cases.csv").write_text(text, "utf-8")
        return path

    return save


def test_files_workbooks_and_frames_are_read_alike(fit, decay, saved, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Cases"], [], ["date", "y"], *zip(DATES, [4, None, 8], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    frame = pd.DataFrame({"y": pd.array([4, None, 8], "Int64")}, pd.to_datetime(DATES))
    text = saved("Cases;\n\ndate;Y\n15/03/2020;8\n12/03/2020;4\n13/03/2020;NA\n")
    for data in text, tmp_path / "cases.xlsx", frame:
        result = fit(decay, data, C, LEVEL, start=datetime.date(2020, 3, 10), intervals=False)
        assert list(result.time) == [2, 3, 5] and list(result.date) == list(map(str, DATES))
        np.testing.assert_array_equal(result.observed_y, [4, np.nan, 8])
        assert float(result.estimate[0]) == approx(6, rel=1e-4)


def test_a_later_start_keeps_the_models_calendar(fit, tmp_path):
    text = 'start = 2020-03-01\nparameters = { k = 1 }\ninitial = { x = 100 }\nequations.x = "-k*x"'
    (path := tmp_path / "dated.toml").write_text(text, "utf-8")
    data = {"date": DATES, "y": 100 * np.exp(-0.2 * np.array([2, 3, 5]))}
    observe = {"y": {"mean": "x", "distribution": "normal", "sd": 1}}
    result = fit(path, data, RATE, observe, start="2020-03-10", intervals=False)
    assert list(result.time) == [11, 12, 14] and float(result.estimate[0]) == approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("t,y\n1,2\n2,2.5", {}, r'cases.csv: row 3, column "y", has "2.5", but a poisson'),
        ("t,y\n1,2\n2,many", {}, r'cases.csv: row 3, column "y", has "many"'),
        ("t,ys\n1,2", {}, r'no column "y". Did you mean "ys"'),
        ("t,y\n1,2\n1,3", {}, r'row 3, column "t", has the same time as row 2.*group'),
        ("t,y\n-1,2\n1,3", {}, r"row 2.*before the start"),
        ("t,y\n2020-03-02,2", {}, r"as in start = 2020-03-01"),
        ("t,y\n0,2", {}, r"no row after the start"),
        ("t,y\n1,\n2,NA", {}, r'"y" has no values'),
        ("t,y,n\n1,2,5\n2,3,6", {"set": {"x(0)": "n"}}, r'row 3, column "n".*row 2 has 5'),
        ("t,y,g\n1,2,a\n2,3,", {"group": "g"}, r'row 3, column "g", has no value'),
        ("t,y\n1,0", {"y": {"distribution": "lognormal"}}, r"row 2.*above 0"),
        ("t,y,n\n1,7,5", {"y": {"distribution": "binomial", "size": "n"}}, r"more than its size"),
        ("t,y,n\n1,7,9\n2,3,", {"y": {"mean": "n*c"}}, r'row 3, column "n", has no value'),
        ("t,y\n1,2", {"y": {"distribution": "negative-binomial"}}, r'needs "size"'),
        ("t,y\n1,2", {"y": {"sd": 1}}, r'has no "sd"'),
        ("t,y\n1,2", {"y": {"mean": "rho*c"}}, r'observe.y.mean uses "rho".*\[fit.free\]'),
        ("t,y\n1,2", {"y": {"mean": "final(x)"}}, r"fit.observe.y.mean has final"),
        ("t,y,n\n1,2,3", {"y": {"mean": "foo(n, c)"}}, r'calls "foo"'),
        ("t,y\n1,2", {"free": {"cc": C["c"]}}, r'"cc", which neither.*Did you mean "c"'),
        ("t,y\n1,2", {"free": {"x": C["c"]}}, r"x\(0\)"),
        ("t,y\n1,2", {"free": {"c": 3}}, r"must be a range"),
        ("t,y\n1,2", {"outputs": {"s": "series(x)"}}, r"is a series"),
        ("t,y\n1,2", {"level": 95}, r"between 0 and 1"),
        ("t,y\n1,2", {"method": "bayes"}, r"likelihood, posterior"),
    ],
)
def test_bad_input_is_refused_with_its_place(fit, decay, saved, text, changes, message):
    options = dict(changes)
    free, observe = options.pop("free", C), {"y": LEVEL["y"] | options.pop("y", {})}
    with pytest.raises(sweep.SweepError, match=message):
        fit(decay, saved(text), free, observe, **options)


def test_groups_have_their_own_times_and_values_and_resume(fit, decay, tmp_path, monkeypatch):
    places = {"b": (0.3, 50, [1, 2, 4]), "a": (0.6, 200, [2, 3]), "empty": (np.nan, 1, [1])}
    rows = [(g, t, n * np.exp(-k * t), n) for g, (k, n, times) in places.items() for t in times]
    data = pd.DataFrame(rows, columns=["place", "t", "y", "size"])
    given = decay, data, RATE, {"y": {"mean": "x", "distribution": "normal", "sd": 1}}
    options = {"group": "place", "set": {"x(0)": "size"}, "threads": 1}
    whole = fit(*given, **options)
    assert list(whole["group"]) == list(places) and list(whole.converged) == [True, True, False]
    assert whole.estimate.values[:2, 0] == approx([0.3, 0.6], rel=1e-4)
    assert list(whole.fitted_y.sel(group="a").dropna("time").time) == [2, 3]
    assert "empty: There is nothing to fit" in whole.encoding["said"]
    assert list(sweep.plot(whole)) == ["fit", "residuals", "estimates"]
    with pytest.warns(sweep.SweepWarning):
        design = sweep.posterior(decay, whole)
    assert design.rows(0, 2) == approx(np.array([[0.3, 50], [0.6, 200]]), rel=1e-4)

    fitted, seen = _FitWorker._fitted, []

    def interrupted(self, group, stop):
        seen.append(group)
        if seen == [0, 1]:
            raise KeyboardInterrupt
        return fitted(self, group, stop)

    monkeypatch.setattr(_FitWorker, "_fitted", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(*given, **options, path=tmp_path / "fit.h5")
    assert fit(*given, **options, path=tmp_path / "fit.h5").equals(whole) and seen.count(0) == 1
    data.loc[0, "y"] += 1
    with pytest.raises(sweep.SweepError, match="fit.data changed"):
        fit(*given, **options, path=tmp_path / "fit.h5")
