"""The tables and sentences of an analysis, for the terminal and for the report."""

import itertools
import math
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING

from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

if TYPE_CHECKING:
    from sweep.analysis.equilibria.analyser import Analysis
    from sweep.analysis.equilibria.equilibrium import Equilibrium

# A determinant is a product of many rates, so a sound one can be small enough to pass for rounding.
_TINY = 1e-9
ABOUT_ZERO = "about 0"


def titles(analysis: "Analysis") -> list[str]:
    """A distinct name for each equilibrium, such as `endemic 2` or `endemic (malaria)`."""
    names = [
        f"{found.kind} ({', '.join(found.pathogens)})" if found.pathogens else found.kind
        for found in analysis.equilibria
    ]
    return [
        f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def equilibria(analysis: "Analysis") -> ReportTable:
    """A column for each equilibrium, and a row for each state."""
    found = analysis.equilibria
    rows = [
        [Symbol(label), *("grows" if math.isinf(e.state[label]) else e.state[label] for e in found)]
        for label in (found[0].state if found else ())
    ]
    rows.append(["stability", *(e.stability for e in found)])
    return ReportTable(["state", *titles(analysis)], rows, "Equilibria", digits=6)


def stability(equilibrium: "Equilibrium") -> tuple[list[str], list[ReportTable]]:
    """The verdict, and the eigenvalues, polynomial and determinants behind it."""
    e = equilibrium
    if e.stability == "marginal":
        sentences = [f"Marginal ({e.type}): the Jacobian cannot decide its stability."]
    else:
        sentences = [f"{'An' if e.stability == 'unstable' else 'A'} {e.stability} {e.type}."]
    sentences += [e.family] if e.family else []
    if e.neutral:
        zeros = f"{e.neutral} zero eigenvalue{'s' * (e.neutral > 1)}"
        sentences.append(
            f"The verdict and the polynomial leave out {zeros} of counters, totals or the family."
        )
    if e.hurwitz and e.stability != "marginal":
        share = "All" if min(e.hurwitz) > 0 else "Not all"
        sentences.append(f"{share} of the Routh-Hurwitz determinants are positive.")
    values = [complex(value) if value.imag else float(value.real) for value in e.eigenvalues]
    minors = [sign_if_tiny(minor, e) for minor in e.hurwitz]
    sentences += sign_note(minors)
    terms = zip(e.polynomial[1:], minors, strict=True)
    tables = [
        ReportTable(["eigenvalue"], [[value] for value in values], "Eigenvalues", digits=6),
        ReportTable(
            [Symbol("k"), Symbol("a_k"), "determinant"],
            [[k, _cell(a), minor] for k, (a, minor) in enumerate(terms, 1)],
            "Characteristic polynomial after its leading 1, and Routh-Hurwitz determinants",
            digits=6,
        ),
    ]
    return sentences, [table for table in tables if table.rows]


def sign_if_tiny(number: Decimal | float, equilibrium: "Equilibrium") -> float | str:
    """A Routh-Hurwitz quantity as a cell. At a marginal equilibrium, a tiny one may be rounding."""
    if not number or abs(float(number)) >= _TINY:
        return _cell(Decimal(number))
    if equilibrium.stability == "marginal":
        return ABOUT_ZERO
    return "positive" if number > 0 else "negative"


def sign_note(cells: Iterable[object]) -> list[str]:
    """The sentence that explains the signs among these cells, if there are any."""
    words = (
        f"A value nearer to 0 than {_TINY:g} is given by its sign, since its size depends on the "
        "unit of time."
    )
    return [words] if any(cell in ("positive", "negative") for cell in cells) else []


def spectrum(equilibrium: "Equilibrium") -> ReportTable:
    """The tables of `stability` side by side."""
    values, *polynomial = stability(equilibrium)[1]
    if not polynomial:
        return values
    (table,) = polynomial
    pairs = itertools.zip_longest(table.rows, values.rows, fillvalue=[None] * 3)
    rows = [[*value, *row] for row, value in pairs]
    caption = "The eigenvalues; the coefficients of the characteristic polynomial after its "
    caption += "leading 1; and the Routh-Hurwitz determinants."
    return ReportTable(["eigenvalue", *table.columns], rows, caption, digits=6)


def jacobian(equilibrium: "Equilibrium") -> ReportTable:
    labels = [Symbol(label) for label in equilibrium.state]
    rows = zip(labels, (equilibrium.jacobian + 0.0).tolist(), strict=True)
    return ReportTable(["", *labels], [[label, *row] for label, row in rows], "Jacobian")


def bifurcation(analysis: "Analysis") -> list[str]:
    """The critical value, and what happens there."""
    sentences: list[str] = []
    if analysis.critical_value is None:
        sentences += filter(None, [analysis.reason])
    else:
        sentences.append(
            f"R0 = 1 at {analysis.bifurcation_parameter} = {analysis.critical_value:.10g}."
        )
    if analysis.bifurcation and analysis.coefficients:
        a, b = analysis.coefficients
        side = "below 1, and is unstable" if a > 0 else "above 1, and is stable"
        sentences.append(
            f"The bifurcation there is {analysis.bifurcation} (Castillo-Chavez and Song's "
            f"a = {a:.6g}, b = {b:.6g}): the endemic branch begins with R0 {side}."
        )
    return sentences + ([analysis.reason] if analysis.reason not in ("", *sentences) else [])


def checks(analysis: "Analysis") -> list[str]:
    totals = [f"{total} is conserved, at {x:.10g}." for total, x in analysis.conserved.items()]
    sound = not any("can become negative" in warning for warning in analysis.warnings)
    passed = ["No flow was found that drives a state negative."] if sound else []
    if {found.stability for found in analysis.equilibria} == {"unstable"}:
        passed.append("No stable equilibrium was found, so runs may cycle or grow without bound.")
    return (totals or ["No weighted sum of the states is conserved."]) + passed + analysis.warnings


def _cell(value: Decimal) -> float | str:
    """A float, or text where a float would overflow or underflow."""
    return float(value) if abs(value.adjusted()) < 300 or not value else f"{value:.5e}"
