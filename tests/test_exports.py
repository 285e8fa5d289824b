import ast
import subprocess
import sys
from pathlib import Path

import sweep

SOURCE = Path(sweep.__file__)


def test_type_checkers_see_the_names_that_are_loaded_on_first_use():
    tree = ast.parse(SOURCE.read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    static = {alias.name: node.module for node in block.body for alias in node.names}
    assert static == sweep._MODULES
    assert sorted(static) == sorted(sweep.__all__)
    assert all(getattr(sweep, name).__name__ == name for name in static)


def test_the_package_is_marked_as_typed():
    assert SOURCE.with_name("py.typed").is_file()


def test_importing_the_package_loads_no_large_library():
    code = "import sweep, sys; assert not {'jax', 'numpy', 'xarray'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], cwd=SOURCE.parents[1], check=True)
