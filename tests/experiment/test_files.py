"""Reading experiment files: the examples, and mistakes."""

import re
from pathlib import Path

import pytest

from sweep import SweepError
from sweep.experiment import Experiment, overridden, read_experiment
from sweep.runner import execution

EXAMPLES = Path(__file__).parents[2] / "experiments"
FILES = sorted(EXAMPLES.glob("*.toml"))
MODEL = 'model = "diarrhoea"\n'
OUTPUTS = '\n[outputs]\npeak = "peak(I)"\n'


class Planned(Exception):
    """Holds the task and the design, at the point where the runs would start."""


def prepared(path):
    return Experiment.of(read_experiment(str(path))[1])


@pytest.fixture
def planned(monkeypatch):
    def stop(task, design, *rest):
        raise Planned(task, design)

    def plan(path):
        experiment = prepared(path)
        with pytest.raises(Planned) as caught:
            experiment.run()
        return caught.value.args

    monkeypatch.setattr(execution, "_Job", stop)
    return plan


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return tmp_path / "study.toml"

    return write


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_every_example_reads_and_plans(planned, file):
    task, design = planned(file)
    assert task.fields
    assert tuple(task.varied) == tuple(design.names)


def test_the_index_lists_every_example():
    listed = re.findall(
        r"^\| \[`(.+?)`\]", (EXAMPLES / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == [file.name for file in FILES]


def test_the_demo_is_a_million_runs(planned):
    task, design = planned(EXAMPLES / "demo.toml")
    assert (design.names, design.size) == (("beta", "gamma"), 1000 * 1000)
    assert list(task.fields) == ["R0", "peak", "infections"]


def test_every_key_reaches_the_task(planned, written):
    text = """
        preset = "untreated"
        infected = ["I"]
        time = [1, "2*5"]
        points = "4"
        outputs = ["series(I)"]
        set = { mu = "1/8" }
        vary = { beta = { from = 1, to = 2 } }
        design = { kind = "sobol", runs = "2^4", seed = 9007199254740993 }
        solver = { rtol = "1e-4", method = "stiff" }
    """
    task, design = planned(written(MODEL + text))
    described = task.describe()
    assert list(task.coords["time"]) == [1, 4, 7, 10]
    assert (described["fixed"]["mu"], described["fixed"]["gamma"]) == (0.125, 0.178)
    assert (described["solver"]["rtol"], described["solver"]["method"]) == (1e-4, "stiff")
    assert described["model"]["infected"] == ["I"]
    assert [design.describe()[key] for key in ("kind", "runs", "seed")] == ["sobol", 16, 2**53 + 1]


@pytest.mark.parametrize(
    "study",
    [
        '[sensitivity]\nmethod = "prcc"\nspread = "10%"',
        '[control]\nmethod = "fbs"\nminimize = "integral(I + p^2)"\nbounds = { p = [0, 1] }',
    ],
)
def test_the_method_of_a_study_is_not_that_of_the_solver(planned, written, study):
    task, _ = planned(written(f'{MODEL}{study}\n[solver]\nmethod = "auto"{OUTPUTS}'))
    assert "peak" in task.fields


def test_a_file_from_windows_gives_the_same_rows(planned, written, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/rows.csv").write_text("case;β;I(0)\nlow;0,01;1\nhigh;0,05;2\n", "utf-8-sig")
    text = f"{MODEL}[design]\nfile = 'data\\rows.csv'{OUTPUTS}".replace("\n", "\r\n")
    _, design = planned(written(text, "utf-16"))
    assert design.names == ("beta", "I(0)")
    assert design.rows(0, 2).tolist() == [[0.01, 1], [0.05, 2]]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("", "no model is named"),
        ("model = 3", "a built-in name or a path"),
        ('model = "diarrhea"', 'Did you mean "diarrhoea"'),
        ('modle = "diarrhoea"', 'Did you mean "model"'),
        (MODEL + 'preset = ["endemic"]', "name of a preset"),
        (MODEL + "time = true", "finite number"),
        (MODEL + "time = [5, 1]", "start, end"),
        (MODEL + "infected = 1", "a list of states"),
        (MODEL + "rtol = 1e-3", r"belongs under \[solver\]"),
        (MODEL + "vary = 3", r"Write \[vary\]"),
        (MODEL + "[[vary]]\nbeta = [1]", r"Write \[vary\]"),
        (MODEL + "[output]", 'Did you mean "outputs"'),
        (MODEL + "[set]\ngama = 1", 'Did you mean "gamma"'),
        (MODEL + "[set]\nbeta = nan", "finite"),
        (MODEL + "[set]\nbeta = true", "number"),
        (MODEL + "[set]\ntime = 50", "top of the file"),
        (MODEL + '[set]\n"β" = 1\n[vary]\nbeta = [1, 2]', "both set and varied"),
        (MODEL + '[set]\nbeta = 1\n[vary]\nR0 = { values = [1], by = "beta" }', "both set and"),
        (MODEL + "[solver]\nrtoll = 1", 'Did you mean "rtol"'),
        (MODEL + "[solver]\npoints = 5", "top of the file"),
        (MODEL + "[design]\nrun = 5", 'Did you mean "runs"'),
        (MODEL + '[design]\nkind = "lsh"', "lhs"),
        (MODEL + "[design]\nruns = 5", "random, lhs, sobol"),
        (MODEL + '[design]\nkind = "lhs"', 'needs "runs"'),
        (MODEL + '[design]\nkind = "table"', 'needs "file"'),
        (MODEL + "[design]\nfile = 3", "a path"),
        (MODEL + '[design]\nfile = "a.csv"\n[vary]\nbeta = [1]', "rows come from a table"),
        (MODEL + "[sensitivity]\n[control]", "two experiments"),
        (MODEL + '[sensitivity]\nmetod = "prcc"', 'Did you mean "method"'),
        (MODEL + "[sensitivity]\nruns = 5", r"belongs under \[design\]"),
        (MODEL + '[sensitivity]\n[design]\nkind = "grid"', "design of its own"),
        (MODEL + '[control]\nminimise = "final(I)"', 'Did you mean "minimize"'),
    ],
)
def test_a_mistake_is_named_with_its_cure(written, text, cure):
    with pytest.raises(SweepError, match=cure):
        prepared(written(text + OUTPUTS))


def test_a_plain_key_after_the_last_table_is_not_taken_for_an_output(written):
    with pytest.raises(SweepError, match="top of the file"):
        prepared(written(MODEL + OUTPUTS + "time = 50"))


def test_flags_join_tables_and_replace_what_they_contradict():
    settings = {
        "points": 5,
        "set": {"a": 1, "μ": 1},
        "vary": {"β": [1, 2], "c": [1, 2], "γ": [1]},
        "design": {"kind": "lhs", "runs": 10, "seed": 1},
    }
    flags = {"times": [1], "set": {"beta": 3}, "vary": {"mu": [4], "gamma": [5]}}
    assert overridden(settings, flags | {"design": {"kind": "sobol"}}) == {
        "times": [1],
        "set": {"a": 1, "beta": 3},
        "vary": {"c": [1, 2], "gamma": [5], "mu": [4]},
        "design": {"kind": "sobol", "runs": 10, "seed": 1},
    }
    assert overridden(settings, {"design": {"kind": "grid"}})["design"] == {"kind": "grid"}
