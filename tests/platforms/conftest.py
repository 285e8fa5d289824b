import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from sweep.cli import main

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command():
    """Run `sweep` in this process, which saves importing JAX again."""

    def run(*words, code=0):
        done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done

    return run


@pytest.fixture
def program():
    """Run `sweep` as a process of its own, with the pipes of a Windows in Western Europe."""

    def run(*words, code=0, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(ROOT)}
        arguments = [sys.executable, "-m", "sweep", *words]
        done = subprocess.run(arguments, env=environment, **pipes | options)
        assert done.returncode == code, done.stderr
        assert b"Traceback" not in done.stderr and b"Exception ignored" not in done.stderr
        return done

    return run
