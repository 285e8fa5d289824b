import ast
import copy
import json
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest

import sweep
from tests.common import model, sir

NOTEBOOK = Path(__file__).parents[2] / "examples" / "first_sweep.ipynb"


def parsed(shown):
    markup = shown._repr_html_().replace("<wbr>", "").replace("&nbsp;", " ")
    return ET.fromstring(markup)


def words(element):
    return "".join(element.itertext())


def test_the_example_notebook_runs():
    names, shown = {}, []
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *body, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(body, []), NOTEBOOK.name, "exec"), names)
            shown.append(eval(ast.unparse(last), names))
    equations, analysis, result, figure = shown
    assert "β" in words(parsed(equations).find(".//div[@class='equations wide']"))
    r0 = 0.5 * 0.25 / (0.251 * 0.201)
    page = parsed(analysis)
    assert f"{r0:.6g}" in words(page) and page.find(".//mfrac") is not None
    assert f"{1000 / r0:.6g}" in words(page.find(".//table"))
    assert f"{r0:.6g}" in words(parsed(copy.deepcopy(analysis)))
    assert result.peak.shape == (50, 50) and not result.status.any()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_users_text_stays_text():
    text = "<script>alert(1)</script> & $x$"
    options = {"units": {"beta": text}, "descriptions": {"S": text}}
    found = sir(name=text, description=text, citation=text, **options)
    for shown, count in ((found, 5), (sweep.analyze(found), 1)):
        page = parsed(shown)
        assert page.find(".//script") is None and words(page).count(text) == count


@pytest.mark.parametrize("size", [3, 300])
def test_a_model_without_formulas_shows_its_values(size):
    page = parsed(model(lambda t, y, p: {"x": -y.x.sort()}, {"x": np.ones(size)}))
    assert len(page.findall(".//tbody/tr")) == min(size, 50)
