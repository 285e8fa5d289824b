import dataclasses
import subprocess
import sys

import pytest

from sweep.cli import COMMANDS
from sweep.cli.tables import print_table
from sweep.engines.options import Solver
from sweep.models import NAMES


def test_help_lists_every_command_and_loads_no_numerics():
    arguments = [sys.executable, "-X", "importtime", "-m", "sweep", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    listed = [line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()]
    assert listed == list(COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"jax", "numpy", "rich", "h5py"}


def test_every_solver_option_has_a_flag(command):
    text = command("run --help").stdout
    for field in dataclasses.fields(Solver):
        assert f"--{field.name.replace('_', '-')} " in text


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("analyse diarrhoea", 'Did you mean "analyze"?'),
        ("models diarrhea", 'Did you mean "diarrhoea"?'),
        ("models diarrhoea --preset endemc", 'Did you mean "endemic"?'),
        ("models diarrhoea --set gama=1", 'Did you mean "gamma"?'),
        ("models diarrhoea --set I=1", 'Write "I(0)"'),
        ("models --preset endemic", "needs a model"),
        ("simulate diarrhoea -o run.png", ".csv or .h5"),
        ("simulate diarrhoea --time -1", "positive end time"),
        ("plot missing.h5", "missing.h5"),
        ("plot missing.h5 -o figure.doc", "png"),
    ],
)
def test_a_mistake_exits_2_with_one_line(command, line, cure):
    result = command(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cure in result.stderr
    assert result.stderr.count("\n") == 1


def test_models_lists_and_describes(command):
    assert set(NAMES) <= set(command("models").stdout.splitlines())
    text = command("models diarrhoea --preset untreated --set β=0,02").stdout
    values = {words[0]: words[1] for words in map(str.split, text.splitlines()) if words[1:]}
    assert (values["gamma"], values["beta"], values["T"]) == ("0.178", "0.02", "0")
    assert "Astuti" in text


def test_models_shows_the_values_of_arrays(command, tmp_path):
    (tmp_path / "m.toml").write_text(
        f"parameters = {{ C = [[1, 0.5], [2, 3]], k = {list(range(12))} }}\n"
        'initial = { x = [1, 2] }\nequations = { x = "-sum(k) * (C @ x)" }',
        "utf-8",
    )
    text = command("models m.toml").stdout
    assert "[[1, 0.5], [2, 3]]" in text and "12 values, 0 to 11" in text


def test_a_table_aligns_numbers_and_keeps_text_inert(capsys):
    print_table(["name", "value"], [["[bold]\x1b[2J", 1 / 3], ["b", 1234567], ["c", None]])
    assert capsys.readouterr().out.splitlines() == [
        "name           value",
        "----------  --------",
        "[bold] [2J  0.333333",
        "b            1234567",
        "c",
    ]


def test_a_report_in_a_process_of_its_own(tmp_path):
    """What a command leaves unimported shows only where no other test has imported it."""
    command = [sys.executable, "-m", "sweep", "report", "diarrhoea", "-o", tmp_path / "model.html"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "<math" in (tmp_path / "model.html").read_text("utf-8")
