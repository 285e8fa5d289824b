"""A whole report as one LaTeX document, which takes its figures from PDF files beside it."""

import re
import textwrap
from collections.abc import Mapping

from matplotlib.figure import Figure

from sweep.report import tables
from sweep.report.document import Block, Document, Listing, Notice, Subheading, Text
from sweep.report.names import latex_text, with_symbols
from sweep.report.tables import ReportTable
from sweep.typesetting import GREEK

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb,array,graphicx,iftex,longtable}
\allowdisplaybreaks
\setcounter{MaxMatrixCols}{20}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\setlength{\LTcapwidth}{\linewidth}
\sloppy
% A figure or table that stays where it is, with a numbered caption.
\makeatletter
\newenvironment{placed}[1]
  {\par\medskip\begin{minipage}{\linewidth}\def\@captype{#1}\centering}{\end{minipage}\par}
\makeatother
\newcommand{\fitted}[1]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}"""
# Of the text, in inches and in letters of a table and of a listing.
_INCHES, _LETTERS, _LISTED = 6.6, 95, 100
# A longer table runs over pages.
_MOST_ROWS = 40
# The letters beyond ASCII that pdfLaTeX can set in its default fonts.
_LATIN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßčćěłńřśšźžżğış"
_KNOWN = set(_LATIN + _LATIN.upper() + "–—‘’“”…·°")
_COMMANDS = {"∂": r"\partial", "∗": "*"} | {letter: "\\" + name for name, letter in GREEK.items()}


def source(document: Document, stems: Mapping[int, str]) -> str:
    """`stems` has the name of each figure's file, by the figure's `id`."""
    body = [rf"\section*{{\LARGE {latex_text(document.title)}}}"]
    body += [_block(text, stems) for text in document.opening]
    for section in document.sections:
        body.append(rf"\section{{{_prose(section.title)}}}")
        body += [_block(block, stems) for block in section.blocks]
        body += [_listing("\n".join(section.commands))] * bool(section.commands)
    text = "\n\n".join(body).replace("\n\n\\begin{align*}", "\n\\begin{align*}")
    # Other engines take any letter. pdfLaTeX would stop at one that it lacks.
    others = [
        rf"\DeclareUnicodeCharacter{{{ord(x):04X}}}{{\ensuremath{{{_COMMANDS.get(x, '?')}}}}}"
        for x in sorted(set(text) - _KNOWN)
        if not x.isascii()
    ]
    lines = [_PREAMBLE, *([r"\ifPDFTeX", *others, r"\fi"] if others else [])]
    return "\n".join([*lines, r"\begin{document}", text, r"\end{document}", ""])


def _block(block: Block, stems: Mapping[int, str]) -> str:
    if isinstance(block, Text):
        words = "".join(
            _prose(x) if isinstance(x, str) else tables.latex(x, 6) for x in block.pieces
        )
        if isinstance(block, Subheading):
            return rf"\subsection*{{{words}}}"
        return (
            rf"\begin{{quote}}\relax {words}\end{{quote}}" if isinstance(block, Notice) else words
        )
    if isinstance(block, Listing):
        return _listing(block.text)
    if isinstance(block, Figure):
        share = min(block.get_figwidth() / _INCHES, 1)
        size = rf"width={share:.2f}\linewidth,height=0.8\textheight,keepaspectratio"
        lines = [r"\begin{placed}{figure}"]
        lines += [rf"\includegraphics[{size}]{{\detokenize{{{stems[id(block)]}.pdf}}}}"]
        return "\n".join([*lines, _caption(str(block.get_label())), r"\end{placed}"])
    return _table(block) if isinstance(block, ReportTable) else block.latex().rstrip()


def _prose(text: str) -> str:
    """With its spaces at the ends kept, since it may stand beside a formula."""
    inner = re.sub(r"\bR0\b", "$R_0$", latex_text(text))
    inner = re.sub(r'"([^"]*)"', r"``\1''", inner)
    return " " * text[:1].isspace() + inner + " " * bool(inner and text[-1].isspace())


def _caption(words: str) -> str:
    pieces = (_prose(x) if isinstance(x, str) else tables.latex(x, 4) for x in with_symbols(words))
    return rf"\caption{{{''.join(pieces)}}}"


def _table(table: ReportTable) -> str:
    """Long columns of text share the width that the others leave."""
    columns = list(zip(table.columns, *table.rows, strict=True))
    letters = [max(len(x) if isinstance(x, str) else 10 for x in column) + 3 for column in columns]
    wide = [n > 25 and sum(letters) > _LETTERS for n in letters]
    left = max(1 - sum(n for n, x in zip(letters, wide, strict=True) if not x) / _LETTERS, 0.3)
    wrapped = (
        rf">{{\raggedright\arraybackslash}}p{{{left / max(sum(wide), 1) - 0.03:.2f}\linewidth}}"
    )
    kinds = zip(wide, table.numeric(), strict=True)
    align = "".join(wrapped if is_wide else "r" if numeric else "l" for is_wide, numeric in kinds)
    head, *rows = (
        " & ".join(tables.latex(cell, table.digits) for cell in row) + r" \\"
        for row in (table.columns, *table.rows)
    )
    if len(rows) <= _MOST_ROWS and (len(rows) < 12 or not any(wide)):
        lines = [r"\begin{placed}{table}", _caption(table.caption), r"\smallskip\fitted{%"]
        lines += [rf"\begin{{tabular}}{{{align}}}", r"\hline", head, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}}", r"\end{placed}"])
    top = [r"\hline", head, r"\hline"]
    lines = [rf"\begin{{longtable}}{{{align}}}", _caption(table.caption) + r" \\", *top]
    lines += [r"\endfirsthead", *top, r"\endhead", *rows, r"\hline", r"\end{longtable}"]
    return "\n".join(lines)


def _listing(text: str) -> str:
    """Escaped line by line, since a user's text could end a `verbatim` environment."""
    lines = [part for line in text.strip().splitlines() for part in textwrap.wrap(line, _LISTED)]
    escaped = (latex_text(line).replace("--", "-{}-") for line in lines)
    return "{\\footnotesize\\ttfamily\\raggedright\n" + "\\\\\n".join(escaped) + "\\par}"
