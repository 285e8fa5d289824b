"""The names, arguments, flags, keys and exit codes of the release. More may come; none may go."""

import json
import subprocess
import sys

import pytest

import sweep
from tests.release import released
from tests.release.released import assert_kept, command

INTERFACE = released.recorded("interface")


def assert_nothing_more_is_required(new, old, required):
    for name, arguments in old.items():
        added = {key: about for key, about in new[name].items() if key not in arguments}
        assert [key for key, about in added.items() if required(about)] == [], name


def assert_signatures_kept(new, old):
    assert_kept(new, old)
    assert_nothing_more_is_required(new, old, lambda about: about.endswith("required"))


def test_names():
    assert set(INTERFACE["names"]) <= set(sweep.__all__)
    assert isinstance(sweep.__version__, str)
    assert issubclass(sweep.SweepError, ValueError)
    assert issubclass(sweep.SweepWarning, UserWarning)


def test_status_flags():
    assert_kept({flag.name: flag.value for flag in sweep.Status}, INTERFACE["status"])
    assert sweep.Status.NOT_FINITE | sweep.Status.STEP_LIMIT == 6


def test_functions():
    assert_signatures_kept(released.functions(), INTERFACE["functions"])


def test_what_functions_return():
    objects = released.objects()
    for source, members in INTERFACE["objects"].items():
        assert_signatures_kept(objects[source], members)


def test_solver_options():
    """They go through `**`, so no signature shows them."""
    options = {"method": "tsit5", "rtol": 1e-5, "atol": 1e-8, "max_steps": 999, "max_step": 2.0}
    result = sweep.simulate(
        "models/sir.toml", engine="simd", device="cpu", precision="float64", threads=1, **options
    )
    assert_kept(json.loads(result.attrs["solver"]), options)


def test_commands_and_flags():
    commands = released.commands()
    assert_kept(commands, INTERFACE["commands"])
    assert_nothing_more_is_required(commands, INTERFACE["commands"], lambda flag: flag["required"])


@pytest.mark.parametrize("line", released.JSON_COMMANDS, ids=lambda line: line.split()[0])
def test_json_keys(line):
    keys = released.keys(json.loads(command(line).stdout))
    assert set(INTERFACE["json"][line.split()[0]]) - set(keys) == set()


@pytest.mark.parametrize(
    "line, code",
    [
        ("-h", 0),
        ("models", 0),
        ("run failed-runs.toml -o failed-runs.h5 --no-plots", 0),
        ("run failed-runs.toml -o failed-runs.h5 --no-plots --strict", 1),
        ("run models/sir.toml --vary beta=1,2 --measure 'none=log(-beta)' --no-plots", 1),
        ("verify grid.h5 --runs 3 --tolerance 1e-300", 1),
        ("run models/sir.toml --vary betta=1,2 --measure 'peak(I)'", 2),
        ("run grid.toml --no-such-flag", 2),
        ("show absent.h5", 2),
        ("show grid.toml", 2),
        ("no-such-command", 2),
    ],
)
def test_exit_codes(line, code):
    done = command(line, exits=code)
    assert done.stderr if code == 2 else done.stdout


def test_ctrl_c_exits_with_130():
    with open("interrupted.py", "w", encoding="utf-8") as model:
        model.write("raise KeyboardInterrupt\n")
    assert "Traceback" not in command("simulate interrupted.py", exits=130).output


def test_the_package_runs_as_a_program():
    folder = released.DATA.parents[2]
    done = subprocess.run(
        [sys.executable, "-m", "sweep", "--version"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0 and sweep.__version__ in done.stdout
