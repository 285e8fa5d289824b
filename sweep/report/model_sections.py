"""The parts of a report that state a model and its R0 in symbols."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy

from sweep.analysis.r0 import formula
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.expression import text
from sweep.model import Flat
from sweep.model.events import Formula
from sweep.report.document import Notice, Section, Text, listed
from sweep.report.equations import Equations, in_order, rate_of
from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

_MOST_EQUATIONS, _WIDEST_MATRIX = 200, 4


def add_equations(section: Section, flat: Flat, *, with_values: bool = True) -> None:
    """`with_values` is false where the model's own values may not be the ones that were run."""
    found = formula.equations(flat)
    rates = [(rate_of(flat, sympy.Symbol(k)), v) for k, v in found.rates.items()]
    section.add(equations=in_order(flat, rates[:_MOST_EQUATIONS]))
    if len(rates) > _MOST_EQUATIONS:
        section.add(
            Notice(f"Only the first {_MOST_EQUATIONS} of {len(rates)} equations are shown.")
        )
    if found.definitions:
        shown = dict(itertools.islice(found.definitions.items(), _MOST_EQUATIONS))
        section.add(Text("The model defines"), definitions=in_order(flat, _named(shown)))
    if flat.events:
        rows = [
            [when, str(address), _formula(new)]
            for when, event in zip(_occasions(flat, with_values), flat.events, strict=True)
            for address, new in event.changes.items()
        ]
        section.add(events=ReportTable(["time", "name", "becomes"], rows, "Events.", 6))


def _formula(given: Formula) -> str:
    return "a Python function" if callable(given) else text(given)


def _occasions(flat: Flat, with_values: bool) -> Iterator[str | float]:
    """When each event happens: a time, or else words."""
    times = np.asarray(flat.event_times(flat.p, flat.y0))
    every, until = map(np.asarray, flat.event_repeats(flat.p, flat.y0))
    for i, event in enumerate(flat.events):
        own = flat.event_owners == i
        if when := event.when:
            yield f"{'the first time that' if when.once else 'when'} {_formula(when.formula)}"
        elif not with_values and any(map(callable, (event.at, event.every, event.until))):
            yield "set by parameters"
        elif own.sum() == 1 and event.every is None:
            yield times[own].item()
        else:
            words = ", ".join(f"{time:g}" for time in times[own])
            words += "" if event.every is None else f", then every {every[own][0]:g}"
            yield words + ("" if event.until is None else f" until {until[own][0]:g}")


def add_values(section: Section, flat: Flat) -> None:
    def rows(labels: list[str], values: np.ndarray) -> list[list[Any]]:
        about = flat.model.units, flat.model.descriptions
        return [
            [Symbol(label), value, *(texts.get(label.partition("[")[0]) or "" for texts in about)]
            for label, value in zip(labels, values.tolist(), strict=True)
        ]

    columns = ["state", "initial value", "units", "meaning"]
    section.add(
        states=ReportTable(columns, rows(flat.states.labels, flat.y0), "States.", 6).trimmed()
    )
    if flat.p.size:
        columns, found = ["parameter", "value", *columns[2:]], rows(flat.parameters.labels, flat.p)
        section.add(parameters=ReportTable(columns, found, "Parameters.", 6).trimmed())
    if following := [Symbol(key) for key, start in flat.starts.items() if callable(start)]:
        section.add(Text("These are formulas, and follow the others: ", *listed(following), "."))


def add_r0(section: Section, r0: ReproductionNumber, found: formula.R0Formulas) -> None:
    flat = r0.flat
    t = flat.span()[0]
    values, _ = r0.at(t)
    section.add(Text("The basic reproduction number is R0 = ", float(values.overall), "."))
    several = len(flat.pathogens) > 1
    for name in flat.pathogens if several else ():
        section.add(Text(f"For {name} alone it is ", float(values.pathogens[name]), "."))
    section.add(*map(Notice, filter(None, [*r0.assumptions(t), *r0.cautions(t), found.note])))
    own = {f"R0({name})": x for name, x in found.pathogens.items()} if several else {}
    if found.r0 is not None:
        is_largest = several and found.r0 == sympy.Max(*own.values(), evaluate=False)
        overall = sympy.Max(*map(sympy.Symbol, own), evaluate=False) if is_largest else found.r0
        own["R0()" if "R0" in flat.names else "R0"] = overall
    if own:
        section.add(R0=in_order(flat, _named(own)))
    if found.where:
        star = Text("A star marks a value at the disease-free state:")
        section.add(star, disease_free=Equations(list(found.where.items())))
    section.add(
        Text(
            "It is the spectral radius of the next-generation matrix (van den Driessche and "
            "Watmough 2002). The infected states are, in order, ",
            *listed(map(Symbol, found.infected)),
            ". Their new infections were ",
            "declared by the model" if flat.declares_new_infections else "inferred from its terms",
            ", and all else is a transition:",
        )
    )
    if inflows := formula.new_infections(r0):
        sides = {f"new({state})": inflow for state, inflow in inflows.items()}
        section.add(new_infections=in_order(flat, _named(sides)))
    if found.F is not None:
        _add_matrices(section, found)


def _add_matrices(section: Section, found: formula.R0Formulas) -> None:
    size = len(found.infected)
    # As matrices they print in bold, apart from any state or parameter called F or V.
    new, transitions = (sympy.MatrixSymbol(name, size + 1, size + 1) for name in "FV")
    words = "At the disease-free state, F is the Jacobian of the new infections, V is minus that "
    words += "of the transitions, and the next-generation matrix is F times the inverse of V."
    sides = [(new, found.F), (transitions, found.V), (new * transitions.inverse(), found.K)]
    if size > _WIDEST_MATRIX:
        words += " These are their entries that are not 0:"
        sides = [
            (name[i + 1, j + 1], entry)
            for name, matrix in sides[:2]
            if matrix is not None
            for (i, j), entry in sorted(matrix.todok().items())
        ]
    if len(sides) > _MOST_EQUATIONS:
        section.add(Notice('F and V are too large to show. "sweep analyze --json" gives them.'))
    else:
        known = [(name, value) for name, value in sides if value is not None]
        section.add(Text(words), next_generation=Equations(known))


def _named(values: dict[str, sympy.Expr]) -> list[tuple[sympy.Expr, sympy.Expr]]:
    return [(sympy.Symbol(name), value) for name, value in values.items()]
