"""What makes a command start and end quickly changes nothing else."""

import importlib.metadata
import subprocess
import sys

import pytest

from sweep import _installed
from sweep._stack import with_room
from sweep.engines import devices
from sweep.engines.options import Solver


@pytest.mark.windows
@pytest.mark.parametrize("package", ["jax", "jaxlib", "numpy", "h5py", "typing-extensions"])
def test_versions_are_those_of_the_metadata(package):
    assert _installed.version(package) == importlib.metadata.version(package)


def test_the_first_folder_on_the_path_has_the_version(tmp_path, monkeypatch):
    for name in "a/NumPy-9.1+local", "a/twice-1", "a/twice-2", "b/numpy-8":
        (folder := tmp_path / f"{name}.dist-info").mkdir(parents=True)
        (folder / "METADATA").write_text("Name: twice\nVersion: 3\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path / x) for x in ("none", "a", "b")])
    monkeypatch.setattr(_installed, "_listed", _installed._listed.__wrapped__)
    assert [*map(_installed.version, ["numpy", "twice", "absent"])] == ["9.1+local", "3", None]


@pytest.mark.windows
def test_a_call_with_room_is_the_plain_call():
    def depth(n, *, function):
        return function(n) if n == 500 else depth(n + 1, function=function)

    assert with_room(depth, 0, function=str) == "500"
    with pytest.raises(TypeError, match="has no len"):
        with_room(depth, 0, function=len)


def test_a_plugin_has_jax_asked_for_its_devices(tmp_path, monkeypatch):
    class Gpu:
        platform = "gpu"

    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(devices.jax, "local_devices", lambda: [Gpu])
    assert not devices.is_cpu(Solver())
    assert devices.is_cpu(Solver(device="cpu"))


def test_a_file_that_a_users_program_leaves_open_is_written(tmp_path):
    program = "log = open('log', 'w'); log.write('kept'); from sweep.cli import main; main()"
    subprocess.run([sys.executable, "-c", program, "--version"], cwd=tmp_path, check=True)
    assert (tmp_path / "log").read_text() == "kept"


def test_a_control_problem_without_figures_loads_no_xarray(tmp_path):
    """The least of x' = u from 0, with the cost (x - 1)^2 at t = 1 and u^2 on the way, is 1/2."""
    model = 'time = 1\nparameters = { u = 0 }\ninitial = { x = 0 }\nequations = { x = "u" }'
    problem = 'minimize = "integral(u^2) + (final(x) - 1)^2"\nbounds = { u = [0, 1] }'
    (tmp_path / "model.toml").write_text(model, "utf-8")
    (tmp_path / "best.toml").write_text(f'model = "model.toml"\n[control]\n{problem}', "utf-8")
    program = """
import sys
from sweep.cli import main
main(["run", "best.toml", "--no-plots"], standalone_mode=False)
assert not {"xarray", "pandas", "matplotlib", "sympy"} & set(sys.modules)
"""
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ["u", "0.5", "converged"] in [line.split()[:3] for line in done.stdout.splitlines()]
