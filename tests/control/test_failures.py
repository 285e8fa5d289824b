"""Problems without a solution: the diagnosis, and the result that is left."""

import numpy as np
import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import main
from sweep.control.convergence import Outcome

DECAY = """
time = 10
[parameters]
k = 0.1
u = 0
[initial]
x = 1
[equations]
x = "-(k + u)*x"
"""
RUNAWAY = """
model = "decay.toml"
[control]
maximize = "integral(x + u^2)"
bounds = { u = [0, inf] }
steps = 20
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY, "utf-8")
    (tmp_path / "runaway.toml").write_text(RUNAWAY, "utf-8")
    return tmp_path


def solve(folder, rows, **options):
    return sweep.optimal_control(
        folder / "decay.toml",
        rows,
        minimize="integral(x + A*u^2)",
        weights={"A": 1},
        bounds={"u": (0, None)},
        steps=20,
        **options,
    )


def test_rate_that_runs_away_is_not_blamed_on_the_grid(folder):
    with pytest.warns(sweep.SweepWarning, match="has no minimum") as caught:
        result = solve(folder, {"A": [-1, 0, 10]}).sel(strategy="u")
    assert "steps" not in str(caught[0].message)
    assert result.outcome.values.tolist() == [Outcome.UNBOUNDED] * 2 + [Outcome.CONVERGED]
    assert np.isnan(result.objective).values.tolist() == [True, True, False]


def test_grid_is_blamed_where_there_is_a_minimum(folder):
    """A cheap control outruns the grid, and a stiff model does so without any control."""
    with pytest.warns(sweep.SweepWarning, match="Raise steps"):
        result = solve(folder, {"A": [1e-3, 1e-9], "k": [0.1, 20]}).sel(strategy="u")
    assert (result.outcome == Outcome.COARSE_GRID).all()


def test_file_with_failures_is_returned_new_or_reused(folder):
    for _ in range(2):
        with pytest.warns(sweep.SweepWarning, match="In 1 of 2 runs"):
            result = solve(folder, {"A": [-1, 10]}, path=folder / "result.h5")
        np.testing.assert_allclose(result.objective[:, 0], 10 * (1 - np.exp(-1)))
        assert result.converged[:, 1].values.tolist() == [False, True]


def test_command_shows_a_failure_and_exits_with_1(folder):
    arguments = [str(folder / "runaway.toml"), "-o", str(folder / "result.h5"), "--no-plots"]
    ran = CliRunner().invoke(main, ["run", *arguments])
    assert ran.exit_code == 1, ran.output
    assert "has no maximum" in ran.stderr and "Error" not in ran.stderr
    assert "unbounded" in ran.stdout
