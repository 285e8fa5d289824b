"""`sweep show` and `sweep export`."""

import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.report import export
from sweep.runner import execute
from sweep.store import save, variables
from tests.runner.toys import UNIT, Toy
from tests.store.test_files import VERSION_1

GRID = sweep.grid({"a": [3, 1, 2], "b": {**UNIT, "count": 37}})


def command(*arguments, code=0):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def exported(*arguments):
    header, *rows = csv.reader(io.StringIO(command("export", *arguments).stdout))
    return pd.DataFrame([map(float, row) for row in rows], columns=header)


def test_show():
    lines = [" ".join(line.split()) for line in command("show", VERSION_1).stdout.splitlines()]
    assert "state finished, 3 of 3 runs done" in lines
    assert "total a + b people 3 0.5 0.875 1.25 1" in lines
    assert lines[-1].startswith("1 4 The solver reached its step limit. Raise max_steps")


def test_show_as_json_in_small_blocks(monkeypatch):
    monkeypatch.setattr(variables, "BLOCK", 2)
    record = json.loads(command("show", VERSION_1, "--json").stdout)
    assert record["failures"] == {"STEP_LIMIT": 1} and record["solver"]["rtol"] == 1e-6
    growth = record["variables"]["growth"]
    expected = [0, 1.75 * 3.5 / 6, 3.125, 3]
    assert [growth[key] for key in ("min", "mean", "max", "missing")] == pytest.approx(expected)


def test_an_unfinished_result(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        execute(Toy(threads=1, interrupt_after=16), GRID, path=tmp_path / "x.h5")
    shown = command("show", tmp_path / "x.h5")
    assert "UNFINISHED, 16 of 111" in shown.stdout and "to resume" in shown.stderr
    assert "from 0, to 2.5" in shown.stdout and "scale listed" not in shown.stdout
    table = exported(tmp_path / "x.h5", "--variable", "total")
    assert table.status.tolist() == [0] * 16 + [1] * 95 and table.total.count() == 16


@pytest.mark.parametrize("cells", [1, 20, 500, 10**6])
def test_export_is_xarrays_table_to_the_last_digit(tmp_path, monkeypatch, cells):
    monkeypatch.setattr(export, "_CELLS", cells)
    dataset = execute(Toy(gain=np.pi), GRID, path=tmp_path / "x.h5")
    expected = dataset.to_dataframe(["a", "b", "time"]).reset_index().astype(float)
    pd.testing.assert_frame_equal(
        exported(tmp_path / "x.h5").astype(float), expected, check_exact=True
    )


def test_export_keeps_labels_as_text_and_names_what_it_leaves_out():
    assert command("export", VERSION_1, "--variable", "total").stdout.splitlines() == [
        "a,b,case,total,status",
        "0.5,0.0,low,0.5,0",
        "1.0,0.25,'=1+1,1.25,0",
        '3.0,0.5,"très, ""haut""",NaN,4',
    ]
    assert "Not in this table: means" in command("export", VERSION_1).stderr
    assert (
        command("export", VERSION_1, "--variable", "means").stdout
        == "parameter,means\na,1.5\nb,0.25\n"
    )
    assert 'mean "total"' in command("export", VERSION_1, "--variable", "totl", code=2).stderr
    both = command("export", VERSION_1, "--variable", "total", "--variable", "means", code=2)
    assert "do not fit" in both.stderr


def test_other_dimensions_become_columns(tmp_path):
    dataset = xr.Dataset(
        {
            "C": (("age", "other", "time"), np.arange(8.0).reshape(2, 2, 2)),
            "e": ("parameter", [7 + 1j]),
            "status": 0,
        },
        {"time": [0.0, 5.0], "parameter": ["beta"]},
    )
    save(dataset, tmp_path / "x.h5")
    assert command("export", tmp_path / "x.h5").stdout.splitlines() == [
        'time,"C[0,0]","C[0,1]","C[1,0]","C[1,1]",e[beta]_re,e[beta]_im,status',
        "0.0,0.0,2.0,4.0,6.0,7.0,1.0,0",
        "5.0,1.0,3.0,5.0,7.0,7.0,1.0,0",
    ]


def test_export_replaces_other_contents_only_by_force(tmp_path):
    out, source = tmp_path / "x.csv", shutil.copy(VERSION_1, tmp_path / "result")
    for _ in range(2):
        command("export", source, "-o", out)
    assert out.read_text(encoding="utf-8") == command("export", source).stdout
    assert "--force" in command("export", source, "-o", out, "--variable", "total", code=2).stderr
    command("export", source, "-o", out, "--variable", "total", "--force")
    assert len(pd.read_csv(out)) == 3
    assert "itself" in command("export", source, "-o", source, "--force", code=2).stderr
    assert "writes CSV" in command("export", source, "-o", tmp_path / "x.xlsx", code=2).stderr


def test_a_sensitivity_result_shows_and_exports_its_indices(tmp_path):
    model = sweep.Model(lambda t, y, p: {"x": p.a}, initial={"x": 0}, parameters={"a": 1, "b": 1})
    vary, path = {"a": UNIT, "b": UNIT}, tmp_path / "x.h5"
    sweep.sensitivity(model, vary, {"y": "final(x)"}, method="sobol", runs=256, path=path)
    assert "Sobol indices" in command("show", path).stdout
    header, a, b = command("export", path, "--variable", "y_ST").stdout.splitlines()
    assert header == "parameter,y_ST"
    assert [float(line[2:]) for line in (a, b)] == pytest.approx([1, 0], abs=0.02)
