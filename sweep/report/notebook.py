"""A model and an analysis as a notebook shows them: parts of the report, with no page around."""

import dataclasses
import re
from html import escape
from importlib import resources

from sweep.analysis.equilibria.analyser import Analysis
from sweep.analysis.r0 import formula
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.model import Flat, Model
from sweep.report import analysis_tables
from sweep.report.document import Document, Notice, Section, Subheading, Text, attempt
from sweep.report.equations import Equations
from sweep.report.model_sections import add_equations, add_r0, add_values
from sweep.report.names import with_symbols
from sweep.report.page import paragraph
from sweep.report.tables import ReportTable

# More would take long to typeset, and bury the next cell.
_MOST_ROWS = 50
# The report's rules for formulas. The notebook's theme sets the rest.
_RULE = re.compile(r"^(?:math|mfrac|mtable|\.(?:wide|equations|bold|cases))\b[^}]*}", re.MULTILINE)


def html(shown: object, source: object) -> str:
    """`shown` is a `Model`, or an `Analysis` whose `source` may be its `ReproductionNumber`."""
    if isinstance(shown, Model):
        section = _model(shown)
    else:
        assert isinstance(shown, Analysis)
        section = _analysis(shown, source if isinstance(source, ReproductionNumber) else None)
    Document(section.title, (), [section])  # which fits the equations to the width
    css = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    lines = [
        # MathJax would otherwise read a user's dollar signs as formulas.
        '<div class="sweep tex2jax_ignore mathjax_ignore">',
        f"<style>{''.join(f'.sweep {rule}' for rule in _RULE.findall(css))}</style>",
        f"<h3>{escape(section.title)}</h3>",
    ]
    for block in section.blocks:
        if isinstance(block, Text):
            lines.append(paragraph(block))
        elif isinstance(block, Equations):
            lines.append(block.html())
        elif isinstance(block, ReportTable):
            lines.append(f'<div class="wide">{_shortened(block).html()}</div>')
    return "\n".join([*lines, "</div>"])


def _model(model: Model) -> Section:
    section, flat = Section(model.name), Flat(model)
    section.add(*(Text(text) for text in (model.description, model.citation) if text))
    if flat.y0.size > _MOST_ROWS:
        section.add(Text(f'It has {flat.y0.size:,} states. "sweep report" shows their equations.'))
    else:
        with attempt(section, "The equations are left out"):
            add_equations(section, flat)
    add_values(section, flat)
    return section


def _analysis(analysis: Analysis, r0: ReproductionNumber | None) -> Section:
    section = Section(f"Analysis of {r0.flat.model.name}" if r0 else "Analysis")
    if r0:
        with attempt(section):
            add_r0(section, r0, formula.formulas(r0))
    elif analysis.R0 is not None:
        section.add(Text("R0 = ", analysis.R0, "."), *map(Notice, analysis.assumptions))
    sentences = analysis_tables.bifurcation(analysis) + analysis_tables.checks(analysis)
    section.add(Text(*with_symbols(" ".join(sentences))))
    if not analysis.equilibria:
        section.add(Notice("No non-negative equilibrium was found."))
        return section
    section.add(equilibria=analysis_tables.equilibria(analysis))
    for title, found in zip(analysis_tables.titles(analysis), analysis.equilibria, strict=True):
        sentences, tables = analysis_tables.stability(found)
        section.add(Subheading(f"Equilibrium: {title}"), Text(*with_symbols(" ".join(sentences))))
        if tables:
            section.add(eigenvalues=analysis_tables.spectrum(found))
    return section


def _shortened(table: ReportTable) -> ReportTable:
    if len(table.rows) <= _MOST_ROWS + 1:
        return table
    caption = f"{table.caption} The first {_MOST_ROWS} of {len(table.rows):,} rows."
    return dataclasses.replace(table, rows=table.rows[:_MOST_ROWS], caption=caption)
