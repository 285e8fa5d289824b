import shlex

import pytest
from click.testing import CliRunner

from sweep.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run a line as `sweep` would, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
