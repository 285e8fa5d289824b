"""Run the examples of the manual, and hold its tables against the code.

Each page runs from top to bottom in a fresh folder that holds a copy of `experiments/`. Its
`python` blocks share one namespace, and in its `sh` blocks the `sweep` commands are run. A block
after `<!-- file: NAME -->` is saved under that name; one after `<!-- not run: REASON -->` is left.
One after `<!-- output -->` holds lines that the last `sh` block printed, with `...` for a gap.
"""

import itertools
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import sweep
from sweep.cli import COMMANDS, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?:<!-- (?P<note>file|not run|output)(?:: (?P<detail>[^\n]+))? -->\n)?"
    r"```(?P<language>\w*)\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def sweep_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("sweep "):
            words = shlex.split(line, comments=True)[1:]
            yield list(itertools.takewhile(lambda word: word not in ("|", ">"), words))


def cells_of(line):
    """The words of a line, with numbers as floats, so that their last digits may differ."""
    cells = []
    for word in re.findall(r"[^\s,]+", line):
        try:
            cells.append(float(word))
        except ValueError:
            cells.append(word)
    return cells


def assert_printed(shown, printed):
    lines = [cells_of(line) for line in printed.splitlines()]
    for line in shown.splitlines():
        if line != "...":
            expected = [
                pytest.approx(cell, rel=1e-4) if isinstance(cell, float) else cell
                for cell in cells_of(line)
            ]
            assert expected in lines, f"{line}\nis not in\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")
    monkeypatch.chdir(tmp_path)
    text, namespace = text_of(page), {"__name__": "docs"}
    blocks, printed = list(BLOCK.finditer(text)), ""
    assert 2 * len(blocks) == len(re.findall(r"^ *```", text, re.MULTILINE)), "a block was missed"
    for block in blocks:
        code = block["code"]
        if block["note"] == "file":
            Path(block["detail"]).parent.mkdir(parents=True, exist_ok=True)
            Path(block["detail"]).write_text(code, encoding="utf-8")
        elif block["note"] == "not run":
            continue
        elif block["note"] == "output":
            assert_printed(code, printed)
        elif block["language"] == "python":
            # The padding makes a traceback point at the line of the page.
            padding = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(padding + code, page, "exec"), namespace)
        elif block["language"] == "toml":
            tomllib.loads(code)
        elif block["language"] == "sh":
            printed = ""
            for words in sweep_commands(code):
                result = CliRunner().invoke(main, words, catch_exceptions=False)
                assert result.exit_code == 0, f"sweep {shlex.join(words)}\n{result.output}"
                printed += result.output


def links_of(page):
    return re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose_of(page)))


def prose_of(page):
    return BLOCK.sub("", text_of(page))


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "experiments/README.md"], ids=page_name)
def test_links_lead_somewhere(page):
    for link in links_of(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_readme_links_every_page():
    assert set(map(page_name, PAGES[1:])) <= set(links_of("README.md"))


def test_every_exported_name_is_documented():
    listed = re.findall(r"^\| `(\w+)[(`]", text_of("docs/reference/python.md"), re.MULTILINE)
    assert set(sweep.__all__) <= set(listed)


def test_every_command_is_documented():
    listed = re.findall(r"^\| `sweep (\w+)", text_of("docs/reference/commands.md"), re.MULTILINE)
    assert set(listed) == set(COMMANDS)


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_every_flag_is_documented(command):
    flags = re.findall(r"--[a-z-]+", CliRunner().invoke(main, [command, "--help"]).stdout)
    reference = text_of("docs/reference/commands.md") + text_of("docs/reference/solver.md")
    assert set(flags) - {"--help"} <= set(re.findall(r"--[a-z-]+", reference))
