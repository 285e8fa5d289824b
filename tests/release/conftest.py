import shutil

import pytest

from tests.release.released import DATA


@pytest.fixture(autouse=True)
def copy_of_data(tmp_path, monkeypatch):
    """Work in a copy, so that no test can change the release's files."""
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "data"))
