"""The report, read as a browser's parser reads it."""

import base64
import json
import re
import shlex
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import main

TEXT = r"""</pre></title><script>a("x")</script><img src=x onerror='y'> &amp; $\frac$ \input{z}"""
QUOTED = json.dumps(TEXT)
# Saturated treatment: R0 = 100 beta / 1.2, with a fold at beta = 0.005787492383.
MODEL = f"""
name = {QUOTED}
description = {QUOTED}
citation = {QUOTED}
time_unit = {QUOTED}
infected = ["I"]
parameters = {{ beta = 0.5, Lambda = 10, mu = 0.1 }}
initial = {{ S = "100 - I", I = 10 }}
units = {{ beta = {QUOTED}, I = {QUOTED} }}
descriptions = {{ beta = {QUOTED} }}
[equations]
S = "Lambda - beta*S*I - mu*S"
I = "beta*S*I - 0.2*I - I/(1 + 0.5*I)"
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source = path.read_text(encoding="utf-8")
        self.tags, self.text, self.commands = [], "", []
        self.feed(self.source)
        self.sections = re.findall(r"<section.*?</section>", self.source, re.DOTALL)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self.text += " " * (tag in ("td", "th"))

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1] == ("pre", {"class": "commands"}):
            self.commands += [shlex.split(line)[1:] for line in data.strip().splitlines()]

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output + repr(result.exception)
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "my model.toml").write_text(MODEL, "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


@pytest.fixture(scope="module")
def of_model(folder):
    run("report", "my model.toml", "--set", "beta=0.009", "-o", "model.html", "--parts", "parts")
    return Page(folder / "model.html")


@pytest.fixture(scope="module")
def of_result(folder):
    design = sweep.table({"beta": [0.012, 0.024, -1]}, labels={"case": [TEXT, "b", "c"]})
    with pytest.warns(sweep.SweepWarning):
        sweep.run("my model.toml", design, "R0", path="cases.h5")
    run("report", "cases.h5", "-o", "result.html")
    return Page(folder / "result.html")


def test_a_model_gets_every_section_with_the_right_numbers(of_model):
    assert len(of_model.sections) == 12 and "Left out" not in of_model.text
    for expected in ("R0 = 0.75", " 1.30279 25.5861", "backward", "fold 0.005787", " μ 0.1 −1"):
        assert expected in of_model.text
    assert of_model.count("figure") == of_model.count("figcaption") == of_model.count("img") == 5
    assert "<mi>β</mi>" in of_model.sections[1] and "<mfrac>" in of_model.sections[4]


def test_a_backward_bifurcation_is_not_shown_to_be_globally_stable(of_model):
    (section,) = (x for x in of_model.sections if "Global stability</h2>" in x)
    assert "Not shown" in section and "backward" in section and "Shown" not in section


def test_sure_extinction_is_qualified_beside_a_stable_endemic_equilibrium(of_model):
    assert "It holds only while they are few" in of_model.text
    assert "positive roots is 2 or 0." in of_model.text


def test_the_branches_are_told_in_words(of_model):
    assert re.search(r"endemic unstable 0.005787 fold 0.012 branch point", of_model.text)


def test_a_result_gets_its_model_runs_and_failures(of_result):
    assert "<mfrac>" in of_result.sections[0] and of_result.count("figure") == 1
    for expected in (" b 0.024 2 0", "1 of 3 runs failed", "has a negative entry"):
        assert expected in of_result.text


@pytest.mark.parametrize("name", ["of_model", "of_result"])
def test_users_text_stays_text_and_nothing_is_fetched(request, name):
    page = request.getfixturevalue(name)
    assert page.text.count(TEXT) >= 5
    assert not any(map(page.count, ("script", "link", "iframe", "object")))
    assert not re.search(r"url\(|@import", page.source)
    for tag, attrs in page.tags:
        assert not any(key.startswith("on") for key in attrs)
        assert all(attrs.get(key, "#").startswith(("#", "data:")) for key in ("src", "href"))
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))
            assert not svg.findall(".//{*}script")


def test_values_that_follow_others_are_named(of_model, of_result):
    assert re.search(r"follow the others: S\W*0", of_model.text)
    assert re.search(r"by a formula in each run: S\W*0", of_result.text)


def test_the_parts_are_pdf_and_escaped_latex(folder, of_model):
    figures = [path.read_bytes() for path in (folder / "parts").glob("*.pdf")]
    assert len(figures) == 5 and all(data.startswith(b"%PDF") for data in figures)
    sources = {path.stem: path.read_text("utf-8") for path in (folder / "parts").glob("*.tex")}
    assert r"\Lambda - \beta S I - \mu S" in sources["equations"]
    assert r"$\beta$ & $0.009$" in sources["parameters"]
    assert r"\begin{tikzpicture}" in sources.pop("flow_diagram")
    assert ElementTree.parse(folder / "parts" / "flow_diagram.svg").getroot().tag.endswith("svg")
    whole = sources.pop("report")
    assert sources["equations"] in whole and whole.count(r"\includegraphics") == 5
    assert r"\input" not in whole and whole.endswith("\\end{document}\n")
    for source in sources.values():
        assert source in of_model.text and r"\input" not in source


def test_the_commands_in_a_report_run_and_give_its_map(folder, of_model, of_result):
    for words in of_model.commands + of_result.commands:
        if words[0] not in ("report", "analyze"):
            run(*words)
    assert ["analyze", "my model.toml", "--set", "beta=0.009"] in of_model.commands
    with sweep.open_result(folder / "map-R0.h5") as again:
        assert again.R0.dims == ("beta", "Lambda") and again.R0.min() < 0.75 < 1 < again.R0.max()
    (branches,) = folder.glob("results/*.h5")
    run("report", branches, "-o", "branches.html")
    page = Page(folder / "branches.html")
    assert "fold 0.005787" in page.text and "in each run: β" not in page.text


def test_parts_that_do_not_apply_give_their_reason(folder):
    (folder / "decay.toml").write_text('[initial]\nx = 1\n[equations]\nx = "-x"\n', "utf-8")
    run("report", "decay.toml", "-o", "decay.html")
    page = Page(folder / "decay.html")
    left_out = [i for i, section in enumerate(page.sections, 1) if "Left out" in section]
    assert left_out == [5, 8, 10, 11, 12] and "--infected" in page.sections[4]
    assert page.count("figure") == 2


@pytest.mark.parametrize(
    "words, message",
    [
        (["diarrhoea", "-o", "my model.toml"], "End the name in .html"),
        (["diarrhoea", "-o", "my model.toml/a.html"], "Cannot write in"),
        (["diarrhoea", "--by", "bta"], 'Did you mean "beta"'),
        (["diarrhoea", "--time", "-1"], "positive end time"),
        (["absent.h5"], "does not exist"),
        (["absent.h5", "--preset", "x"], "--preset is for a model"),
    ],
)
def test_mistakes_are_refused(folder, words, message):
    result = CliRunner().invoke(main, ["report", *words])
    assert result.exit_code == 2 and message in result.stderr
    assert not (folder / "report.html").exists()
    assert (folder / "my model.toml").read_text("utf-8") == MODEL
