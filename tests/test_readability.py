"""Two rules that keep the source easy to search and its signatures informative."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

import sweep


@pytest.fixture(scope="module")
def nodes():
    """Every node of the package's syntax trees, with its file."""
    root = Path(sweep.__file__).parent
    return [
        (path.relative_to(root).as_posix(), node)
        for path in sorted(root.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def test_no_two_classes_share_a_name(nodes):
    files = defaultdict(list)
    for file, node in nodes:
        if isinstance(node, ast.ClassDef):
            files[node.name].append(file)
    assert {name: found for name, found in files.items() if len(found) > 1} == {}


def test_few_annotations_are_a_bare_any(nodes):
    found = [getattr(node, key, None) for _, node in nodes for key in ("annotation", "returns")]
    annotations = [ast.unparse(annotation) for annotation in found if annotation]
    assert annotations.count("Any") / len(annotations) < 0.08
