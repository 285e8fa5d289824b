"""A report as one HTML file that needs no network, and its parts as files for a paper."""

import base64
import dataclasses
import re
from collections import Counter
from html import escape
from importlib import resources
from pathlib import Path

from matplotlib.figure import Figure

from sweep._version import __version__
from sweep.report import latex_document, tables
from sweep.report.document import (
    Block,
    Document,
    Listing,
    Notice,
    Part,
    Subheading,
    Text,
)
from sweep.report.figures import file_names
from sweep.report.names import with_symbols
from sweep.report.rendering import Renderer
from sweep.report.tables import ReportTable
from sweep.waiting import stage

# A second line of defence: even text that got past the escaping could run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_INCH = 104
_WHOLE = "report"


class Page:
    def __init__(self, document: Document, renderer: Renderer | None = None) -> None:
        self._document = document
        named = [item for section in document.sections for item in section.named]
        self._parts: list[tuple[str, Part]] = []
        # A table and its figure may share a stem, since their endings differ.
        for drawn in (True, False):
            alike = [item for item in named if isinstance(item[1], Figure) == drawn]
            stems = file_names([_WHOLE, *(name for name, _ in alike)])[1:]
            self._parts += zip(stems, (block for _, block in alike), strict=True)
        self._stems = {id(block): stem for stem, block in self._parts}
        figures = [figure for section in document.sections for figure in section.figures]
        with stage("drawing"):
            self._pictures = (renderer or Renderer()).pictures(figures)

    def html(self, command: str) -> str:
        """`command` is the one that writes this page."""
        document, counts = self._document, Counter[str]()
        contents, body = [], []
        for i, section in enumerate(document.sections, 1):
            title = _subscripts(escape(section.title))
            contents.append(f'<li><a href="#section-{i}">{title}</a></li>')
            body += [f'<section id="section-{i}">', f"<h2>{i}. {title}</h2>"]
            body += [self._block(block, counts) for block in section.blocks]
            body += [_commands(section.commands), "</section>"]
        css = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(document.title)}</title>\n<style>\n{css}</style>\n</head>\n<body>",
            f"<h1>{escape(document.title)}</h1>",
            *map(paragraph, document.opening),
            f"<nav><ol>{''.join(contents)}</ol></nav>",
            *body,
            f"<footer><p>Written by sweep {__version__}, with this command:</p>",
            f"{_commands([command])}</footer>\n</body>\n</html>\n",
        ]
        return "\n".join(lines)

    def parts(self, folder: Path) -> dict[Path, bytes]:
        """Files for `folder`: each figure as PDF, each table and set of equations as LaTeX, and all
        of the report as one LaTeX document."""
        whole = latex_document.source(self._document, self._stems)
        files = {folder / f"{_WHOLE}.tex": whole.encode(errors="replace")}
        for stem, block in self._parts:
            if isinstance(block, Figure):
                files[folder / f"{stem}.pdf"] = self._pictures[block].pdf
            else:
                files[folder / f"{stem}.tex"] = block.latex().encode(errors="replace")
        for section in self._document.sections:
            files |= {folder / name: make() for name, make in section.files.items()}
        return files

    def _block(self, block: Block, counts: Counter[str]) -> str:
        if isinstance(block, Text):
            return paragraph(block)
        if isinstance(block, Listing):
            return f"<pre>{escape(block.text.strip())}</pre>"
        if isinstance(block, Figure):
            counts["figure"] += 1
            return self._figure(block, counts["figure"])
        if isinstance(block, ReportTable):
            counts["table"] += 1
            # Outside the table, which would otherwise have to be as wide as its caption.
            caption = f'<p class="caption">{_caption("Table", counts["table"], block.caption)}</p>'
            shown = _subscripts(dataclasses.replace(block, caption="").html())
            shown = f'{caption}<div class="wide">{shown}</div>'
        else:
            shown = block.html()
        source = f"<details><summary>LaTeX</summary><pre>{escape(block.latex())}</pre></details>"
        return f"{shown}\n{source}"

    def _figure(self, figure: Figure, number: int) -> str:
        svg, pdf, _ = self._pictures[figure]
        # As an image, an SVG shares no ids with another and can run nothing.
        picture = _data("image/svg+xml", svg)
        caption, width = escape(str(figure.get_label())), figure.get_figwidth() * _PIXELS_PER_INCH
        name, link = escape(self._stems[id(figure)]), _data("application/pdf", pdf)
        return (
            f'<figure><img src="{picture}" width="{width:.0f}" alt="{caption}">\n'
            f"<figcaption>{_caption('Figure', number, str(figure.get_label()))} "
            f'<a download="{name}.pdf" href="{link}">PDF</a></figcaption></figure>'
        )


def _data(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def paragraph(text: Text) -> str:
    kind = ' class="notice"' if isinstance(text, Notice) else ""
    tag = "h3" if isinstance(text, Subheading) else "p"
    words = "".join(tables.html(piece, 6) for piece in text.pieces)
    return f"<{tag}{kind}>{_subscripts(words)}</{tag}>"


def _subscripts(markup: str) -> str:
    return re.sub(r"\bR0\b", "<i>R</i><sub>0</sub>", markup)


def _caption(kind: str, number: int, words: str) -> str:
    return f"<b>{kind} {number}.</b> " + _subscripts("".join(map(tables.html, with_symbols(words))))


def _commands(commands: list[str]) -> str:
    return f'<pre class="commands">{escape(chr(10).join(commands))}</pre>' if commands else ""
