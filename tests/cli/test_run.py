"""`sweep run`, `simulate` and `plot`, on models whose answers are known in closed form."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.studies.registry import study_of

# x = exp(-k t), and y = 1/(1 - c t), which blows up within the run when c > 1/2.
DECAY = """
time = 2
[parameters]
k = 1
c = 0
[initial]
x = 1
y = 1
[equations]
x = "-k*x"
y = "c*y^2"
[presets.fast]
k = 3
"""
EXPERIMENT = """
model = "../decay.toml"
[set]
"x(0)" = 2
[vary]
k = [0.5, 1, 2]
[outputs]
left = "final(x)"
"""
K = np.array([0.5, 1, 2])


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY, "utf-8")
    (tmp_path / "study").mkdir()
    (tmp_path / "study/rates.toml").write_text(EXPERIMENT, "utf-8")


def loaded(path):
    with sweep.open_result(path) as result:
        return result.load()


def test_a_file_leaves_a_result_and_a_figure_and_prints_its_rows(command):
    done = command("run study/rates.toml")
    assert done.exit_code == 0
    result = loaded("results/rates.h5")
    np.testing.assert_allclose(result.left, 2 * np.exp(-2 * K), rtol=1e-5)
    assert result.attrs["experiment"] == EXPERIMENT
    assert Path("results/rates.png").read_bytes().startswith(b"\x89PNG")
    assert str(Path("results/rates.h5")) in done.stderr
    printed = np.loadtxt(done.stdout.splitlines()[2:])
    np.testing.assert_allclose(printed, np.column_stack([K, result.left]), rtol=1e-5)

    assert command("plot results/rates.h5 -o figure.svg").exit_code == 0
    assert "<svg" in Path("figure.svg").read_text("utf-8")


def test_flags_give_a_sweep_named_after_the_model(command):
    line = 'run decay.toml --preset fast --vary "x(0)=1:3:3" --measure "final(x)" --no-plots'
    assert command(line).exit_code == 0
    assert [file.name for file in Path("results").iterdir()] == ["decay-x_0.h5"]
    result = loaded("results/decay-x_0.h5")
    np.testing.assert_allclose(result.final_x, np.exp(-6) * np.arange(1, 4), rtol=1e-5)
    assert result.attrs["experiment"] == f"sweep {line}"


def test_flags_take_the_place_of_the_files_keys_and_are_recorded(command):
    command("run study/rates.toml --time 1 --set k=2 --vary 'x(0)=3,4' --no-plots -o a/b.h5")
    result = loaded("a/b.h5")
    np.testing.assert_allclose(result.left, np.exp(-2) * np.array([3, 4]), rtol=1e-5)
    assert "# Run as: sweep run study/rates.toml --time 1" in result.attrs["experiment"]


def test_flags_give_samples_tables_and_an_axis_of_r0(command):
    def r0(flags):
        done = command(f"run diarrhoea --measure R0 {flags} --no-plots --force -o out.h5")
        assert done.exit_code == 0, done.stderr
        result = loaded("out.h5")
        np.testing.assert_allclose(result.R0, result.beta * 15 / (0.09 * 0.98), rtol=1e-9)
        return result

    drawn = r0("--vary beta=0.01:0.02 --design lhs --runs 50 --seed 3")
    expected = sweep.sample({"beta": {"from": 0.01, "to": 0.02}}, 50, seed=3).rows(0, 50)
    np.testing.assert_array_equal(drawn.beta, expected[:, 0])
    Path("rows.csv").write_text("name;beta\nlow;0,01\nhigh;0,05\n", "utf-8")
    assert list(r0("--table rows.csv").beta) == [0.01, 0.05]
    assert list(r0("--vary R0=1,2 --by beta").R0) == [1, 2]


def test_another_experiment_replaces_a_result_only_by_force(command):
    line = "run study/rates.toml --no-plots"
    command(line)
    before = Path("results/rates.h5").read_bytes()
    assert command(line).exit_code == 0
    assert "simd" in command(f"{line} --engine diffrax").stderr.partition("Warning")[2]
    refused = command(f"{line} --time 1")
    assert (refused.exit_code, "--force" in refused.stderr) == (2, True)
    assert Path("results/rates.h5").read_bytes() == before
    assert command(f"{line} --time 1 --force").exit_code == 0
    np.testing.assert_allclose(loaded("results/rates.h5").left, 2 * np.exp(-K), rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "code", "warned"),
    [
        ("--vary c=0,0.1 --strict", 0, False),
        ("--vary c=0,1", 0, True),
        ("--vary c=0,1 --strict", 1, True),
        ("--vary c=1,2", 1, True),
    ],
)
def test_failed_runs_decide_the_exit_code_also_when_read_back(command, flags, code, warned):
    for _ in range(2):
        done = command(f"run decay.toml --measure 'final(y)' --no-plots {flags}")
        assert (done.exit_code, "runs failed" in done.stderr) == (code, warned)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("decay.toml --vary k=1,2", "--measure"),
        ("decay.toml --vary kk=1,2 --measure 'final(x)'", 'Did you mean "k"'),
        ("decay.toml --vary k=1:2 --measure 'final(x)'", "k=FROM:TO:COUNT"),
        ("decay.toml --vary k=1:2 --runs 1e3 --measure 'final(x)'", "--design"),
        ("decay.toml --vary k=1:2 --runs 1.000 --measure 'final(x)'", "not a whole number"),
        ("decay.toml --vary k=1,2 c=0,1 --measure 'final(x)'", "Repeat --vary"),
        ("decay.toml --vary 'k=1,2 c=0,1' --measure 'final(x)'", "its own --vary"),
        ("decay.toml --set k=1,c=0 --measure 'final(x)'", "its own --set"),
        ("decay.toml --measure 'final(x),final(y)'", "its own --measure"),
        ("decay.toml --vary k=1,2 --set k=1 --measure 'final(x)'", "both set and varied"),
        ("study/rate.toml", 'Did you mean "rates.toml"'),
        ("study/rates.toml --by k", "R0"),
        ("study/rates.toml --engine sim", 'Did you mean "simd"'),
        ("study/rates.toml -o study/rates.toml --force", ".h5"),
        ("study/rates.toml study/rates.toml", "Two experiments would write"),
        ("study/rates.toml decay.toml -o both.h5", "one experiment"),
        ("study/rates.toml missing.toml", "does not exist"),
    ],
)
def test_a_mistake_stops_everything_before_any_work(command, line, cure):
    done = command(f"run {line}")
    assert (done.exit_code, done.stdout) == (2, "")
    assert cure in done.stderr
    assert not Path("results").exists()


def test_simulate_writes_csv_or_hdf5(command):
    line = "simulate decay.toml --time 1 --points 3"
    text = command(line).stdout
    assert text.splitlines()[0] == "time,x,y"
    expected = [[t, np.exp(-t), 1] for t in (0, 0.5, 1)]
    np.testing.assert_allclose(np.loadtxt(text.splitlines()[1:], delimiter=","), expected, 1e-5)
    assert command(f"{line} -o run.csv").stdout == ""
    assert Path("run.csv").read_text("utf-8") == text
    command(f"{line} -o run.h5")
    np.testing.assert_allclose(loaded("run.h5").x, np.exp([0, -0.5, -1]), rtol=1e-5)

    assert command(f"{line} --set c=2 -o run.csv --force").exit_code == 1
    assert Path("run.csv").read_text("utf-8") == text


def test_a_sweep_without_figures_loads_nothing_that_it_does_not_need(tmp_path):
    line = "run diarrhoea --vary beta=0.01:0.06:50 --measure R0 --measure peak(I) --engine simd"
    arguments = [sys.executable, "-X", "importtime", "-m", "sweep", *line.split(), "--no-plots"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "h5py" in imported
    assert not imported & {"xarray", "pandas", "matplotlib", "sympy", "scipy.stats", "optax"}


@pytest.mark.parametrize(
    ("converged", "strict", "code"),
    [([1, 1, 0], False, 0), ([1, 1, 0], True, 1), ([1, 0, 0], False, 1)],
)
def test_a_control_problem_has_succeeded_if_any_optimised_strategy_has(converged, strict, code):
    result = xr.Dataset(
        {"converged": ("strategy", np.array(converged, dtype=bool))},
        {"strategy": ["none", "u1", "u2"]},
        {"kind": "control", "runs": 1, "runs_failed": 1},
    )
    assert study_of("control").exit_code(result, strict) == code


def test_a_time_that_never_comes_is_infinite_and_not_missing(command):
    line = "run diarrhoea --measure 'x=first_time(t > gamma)' --time 2 --no-plots"
    assert command(f"{line} --set gamma=3 -o one.h5").stdout.splitlines()[2].endswith(" inf")
    header, _, row = command(f"{line} --vary gamma=0.025:2.975:60").stdout.splitlines()[:3]
    assert (header.split()[-1], row.split()[-1]) == ("infinite", "20")
