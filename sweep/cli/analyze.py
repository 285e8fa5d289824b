"""`sweep analyze`: R0, equilibria, stability and the bifurcation at R0 = 1."""

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import options
from sweep.cli.tables import print_table, printable
from sweep.errors import SweepError

if TYPE_CHECKING:
    import numpy as np
    from sympy import Expr

    from sweep.analysis.equilibria.analyser import Analyser, Analysis
    from sweep.analysis.r0.formula import R0Formulas
    from sweep.analysis.r0.reproduction import ReproductionNumber
    from sweep.model import Model
    from sweep.report.tables import ReportTable

# A matrix wider than this is listed entry by entry, and one with more entries is left out.
_WIDTH, _MOST_ENTRIES = 100, 150
# With more entries in F, formulas take long to derive, and nobody could read them.
_MOST_SYMBOLIC = 400


@click.command()
@options.model_options
@click.option(
    "--by",
    metavar="PARAMETER",
    help="The parameter to carry R0 to 1.  [default: the most influential in the new infections]",
)
@click.option("--json", "as_json", is_flag=True, help="Print the numbers as JSON.")
def analyze(model: "Model", by: str | None, as_json: bool) -> None:
    """Find R0, the equilibria and their stability, and check MODEL."""
    from sweep.analysis.equilibria.analyser import Analyser
    from sweep.analysis.equilibria.dynamics import require_searchable
    from sweep.model import Flat

    flat = Flat(model)
    if as_json:
        # JSON comes all at once, so a model that is too large for a part is refused at once.
        require_searchable(flat)
    analyser = Analyser(flat, by)
    if as_json and not analyser.refusal:
        click.echo(json.dumps(_plain(_record(analyser, analyser.analysis())), indent=1))
    elif not as_json:
        _print(analyser)
    if analyser.refusal:
        raise SweepError(analyser.refusal)


def _record(analyser: "Analyser", analysis: "Analysis") -> dict[str, Any]:
    record = {key: value for key, value in vars(analysis).items() if key != "equilibria"}
    new, transitions, generation = analyser.matrices()
    return record | {
        "equilibria": [vars(equilibrium) for equilibrium in analysis.equilibria],
        "new_infections": analyser.threshold.split(),
        "infected": [analyser.flat.states.labels[i] for i in analyser.flat.infected],
        "F": new,
        "V": transitions,
        "K": generation,
        "formulas": _r0_formulas(analyser.threshold) if _is_symbolic(new) else {},
    }


def _is_symbolic(new: "np.ndarray") -> bool:
    return int((new != 0).sum()) <= _MOST_SYMBOLIC


def _r0_formulas(
    threshold: "ReproductionNumber", found: "R0Formulas | None" = None
) -> dict[str, dict[str, str]]:
    """Text and LaTeX for each R0 that has a formula, and for the symbols that they use."""
    from sweep.analysis.r0 import formula

    found = found or formula.formulas(threshold)
    named = {"R0": found.r0} | {f"R0({name})": x for name, x in found.pathogens.items()}
    named |= {formula.text(symbol): x for symbol, x in found.where.items()}
    return {
        name: {"text": formula.text(x), "latex": formula.latex(x)}
        for name, x in named.items()
        if x is not None
    }


def _plain(value: Any) -> Any:
    """`value` as JSON holds it: a complex number is a pair, and what a float cannot be is null."""
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex | list | tuple):
        items = [value.real, value.imag] if isinstance(value, complex) else value
        return [_plain(item) for item in items]
    if value is None or isinstance(value, str | int):
        return value
    number = float(value) + 0.0
    return number if math.isfinite(number) and bool(number) == bool(value) else None


def _print(analyser: "Analyser") -> None:
    """Each part is printed as soon as it is known."""
    from sweep.report import analysis_tables as tables

    analysis = analyser.with_r0()
    if not analyser.refusal:
        _print_threshold(analyser, analysis)
        analysis = analyser.with_bifurcation(analysis)
        _section("Bifurcation", tables.bifurcation(analysis))
    analysis = analyser.with_equilibria(analysis)
    if not analysis.equilibria:
        _section("Equilibria", ["No non-negative equilibrium was found."])
    else:
        _table(tables.equilibria(analysis), digits=10)
    for title, equilibrium in zip(tables.titles(analysis), analysis.equilibria, strict=True):
        sentences, evidence = tables.stability(equilibrium)
        _section(f"Stability: {title}", sentences)
        if 12 * len(equilibrium.state) <= _WIDTH:
            _table(tables.jacobian(equilibrium))
        else:
            click.echo("Its Jacobian is too wide to print: --json has it.")
        for table in evidence:
            _table(table)
    _section("Checks", tables.checks(analyser.with_checks(analysis)))


def _print_threshold(analyser: "Analyser", analysis: "Analysis") -> None:
    values = {"R0": analysis.R0} | {f"R0({name})": x for name, x in analysis.pathogens.items()}
    click.secho(printable(analyser.flat.model.name), bold=True)
    for name, value in values.items():
        click.echo(f"{name} = {value:.10g}")
    if analysis.assumptions:
        _section("Assumptions", analysis.assumptions)
    matrices = analyser.matrices()
    if _is_symbolic(matrices[0]):
        _print_formulas(analyser, matrices)
    else:
        _section("Formulas", ["The model is too large: --json has its new infections, F, V and K."])


def _print_formulas(analyser: "Analyser", matrices: "tuple[np.ndarray, ...]") -> None:
    from sweep.analysis.r0 import formula

    found = formula.formulas(analyser.threshold)
    formulas = _r0_formulas(analyser.threshold, found)
    lines = [f"{name} = {forms['text']}" for name, forms in formulas.items()]
    _section("Formulas", [*lines, *filter(None, [found.note])])
    if formulas:
        _section("LaTeX", [f"{name}: {forms['latex']}" for name, forms in formulas.items()])
    source = "declared" if analyser.flat.declares_new_infections else "inferred"
    inflows = formula.new_infections(analyser.threshold)
    texts = {state: formula.text(x) for state, x in inflows.items()} or analyser.threshold.split()
    split = [f"{state}: {inflow}" for state, inflow in texts.items()]
    split += _definitions(analyser, list(inflows.values()))
    _section(f"New infections ({source}; all else is a transition)", split)
    names = ("F, new infections", "V, transitions", "K = F V^-1, the next-generation matrix")
    for name, numbers, symbols in zip(names, matrices, (found.F, found.V, found.K), strict=True):
        entries = list(zip(*numbers.nonzero(), strict=True))
        if len(entries) > _MOST_ENTRIES:
            _section(name, ["It has too many entries to print: --json has it."])
            continue
        rows = [
            [found.infected[i], found.infected[j], numbers[i, j]]
            + ([] if symbols is None else [formula.text(symbols[int(i), int(j)])])
            for i, j in entries
        ]
        click.echo()
        header = ["row", "column", "value", *["formula"] * (symbols is not None)]
        print_table(header, rows, title=f"{name} (entries that are not 0)")


def _definitions(analyser: "Analyser", pending: "list[Expr]") -> list[str]:
    """The model's definitions that the `pending` expressions use."""
    from sweep.analysis.r0.notation import Notation, text

    if not (pending and (derivation := analyser.threshold.derivation)):
        return []
    known = Notation(analyser.flat, derivation.nodes).definitions(elide=True)
    used: dict[str, Expr] = {}
    for expression in pending:
        for name in sorted(symbol.name for symbol in expression.free_symbols):
            if name in known and name not in used:
                used[name] = known[name]
                pending.append(known[name])
    return [f"where {name} = {text(x)}" for name, x in used.items()]


def _section(title: str, lines: Iterable[str]) -> None:
    click.secho(f"\n{printable(title)}", bold=True)
    for line in lines:
        click.echo(printable(line))


def _table(table: "ReportTable", digits: int = 6) -> None:
    def cell(value: object) -> object:
        if isinstance(value, complex):
            return f"{value.real:.6g} {'+-'[value.imag < 0]} {abs(value.imag):.6g}i"
        return f"{value:.{digits}g}" if isinstance(value, float) else value

    click.echo()
    rows = [[cell(value) for value in row] for row in table.rows]
    print_table([str(column) for column in table.columns], rows, title=table.caption)
