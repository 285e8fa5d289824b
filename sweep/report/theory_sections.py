"""The parts of a report on well-posedness, on equilibria as formulas and on R0's elasticities."""

from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from sweep.analysis.equilibria.analyser import Analysis
from sweep.analysis.theory.algebra import collected, length, value
from sweep.analysis.theory.equilibria import EndemicFormulas
from sweep.analysis.theory.model import SymbolicModel, starred
from sweep.analysis.theory.region import Population
from sweep.analysis.theory.signs import Signs
from sweep.analysis.theory.theory import Theory
from sweep.report.document import Notice, Section, Subheading, Text, attempt, listed
from sweep.report.equations import Equations, Inline, in_order, rate_of
from sweep.report.line_breaks import OrderedSum

_ZERO = sympy.S.Zero


def scope(signs: Signs) -> list[object]:
    """For which parameters a proof holds, as the pieces of a sentence's end."""
    if not signs.general:
        return ["for the model's own values of the parameters"]
    model = signs.model
    negative = [Inline(p) for p in model.parameters if model.values[p] < 0]
    pieces: list[object] = ["for all positive values of the parameters"]
    if negative:
        pieces += [" (negative for ", *listed(negative), ")"]
    if zero := [Inline(p) for p in model.parameters if not model.values[p]]:
        pieces += [" (", *listed(zero), " may also be 0)"]
    below = [Inline(p) for p in signs.shares if model.values[p] < 1]
    if below:
        pieces += [" with ", *listed(below), " below 1"]
    if whole := [Inline(p) for p in signs.shares if model.values[p] >= 1]:
        pieces += [" and " if below else " with ", *listed(whole), " at most 1"]
    return pieces


def add_well_posedness(section: Section, theory: Theory) -> None:
    model = theory.model()
    section.add(Subheading("Non-negativity"))
    is_nonnegative = False
    with attempt(section):
        rates, doubtful, signs = theory.boundary()
        sides = [(rate_of(model.flat, x), model.named(rate)) for x, rate in rates.items()]
        words = "Where a state is 0 and no other is negative, its rate is"
        section.add(Text(words), boundary=in_order(model.flat, sides))
        if is_nonnegative := not doubtful:
            section.add(
                Text(
                    "Shown: none of these is negative, ",
                    *scope(signs),
                    ". So a solution that starts non-negative stays so, wherever the rates are "
                    "smooth enough for it to be unique (Nagumo's condition).",
                )
            )
        else:
            names = listed(map(Inline, doubtful))
            section.add(Text("Not shown: the rate of ", *names, " may be negative there."))
    section.add(Subheading("Invariant region"))
    with attempt(section):
        general = all(group.bound is not None for group in theory.populations())
        own = theory.populations(general=general)
        general = general or all(group.bound is None for group in own)
        groups, signs = theory.populations(general=general), theory.signs(general=general)
        _add_region(section, signs, groups, is_nonnegative)
    if model.flat.events:
        section.add(Notice("All this holds between events, which may set a state to any value."))


def _add_region(
    section: Section, signs: Signs, groups: Sequence[Population], is_nonnegative: bool
) -> None:
    model, sides, limits = signs.model, list[tuple](), []
    for group in groups:
        rate, linear = rate_of(model.flat, group.total), group.inflow - group.loss * group.total
        sides += [(group.total, OrderedSum(*group.states))] * (len(group.states) > 1)
        rest = collected(group.rate - linear.subs(group.total, sum(group.states)), model.states)
        forms = [OrderedSum(*sympy.Add.make_args(linear), *sympy.Add.make_args(rest)), group.rate]
        whole = linear if group.is_exact else min(forms[linear == 0 :], key=length)
        sides.append((rate, model.named(whole)))
        if group.bound is not None:
            sides += [(rate, model.named(linear), "≤")] * (not group.is_exact)
            limits.append((group.total, group.bound, "=" if group.is_conserved else "≤"))
    words = "Adding the equations of each population gives"
    if any(x.inflow != 0 and x.rate.has(*set(model.states) - set(x.states)) for x in groups):
        words += ", with the populations above it within their bounds,"
    section.add(Text(words), totals=in_order(model.flat, sides, [x.total for x in groups]))
    if limits:
        start = "Shown: " if is_nonnegative else "As long as no state is negative, "
        words = (
            "the region where the states are non-negative and these hold is positively invariant, "
        )
        section.add(Text(start, words, *scope(signs), ":"), region=Equations(limits))
        if all(group.loss != 0 for group in groups):
            section.add(Text("By Gronwall's inequality it also attracts every other solution."))
    if unbounded := [Inline(group.total) for group in groups if group.bound is None]:
        section.add(Text("Not shown: no bound was proved for ", *listed(unbounded), "."))
    if left := [x for x in model.states if not any(x in group.states for group in groups)]:
        words = " only count what has happened, and are left out."
        section.add(Text("The states ", *listed(map(Inline, left)), words))


def add_equilibria(section: Section, theory: Theory, analysis: Analysis) -> None:
    if not theory.flat.infected.size:
        return
    with attempt(section, "The formulas are left out"):
        model = theory.model()
        section.add(Subheading("The disease-free equilibrium"))
        with attempt(section, "The formula is left out"):
            free = theory.disease_free()
            sides = [(star, model.named(free[x])) for x, star in starred(free).items()]
            _add_states(section, model, "disease_free_equilibrium", sides)
        for kind in theory.endemic_kinds(analysis):
            section.add(Subheading(f"Endemic equilibria{which(theory, kind.pathogen)}"))
            with attempt(section, "The formulas are left out"):
                found = theory.endemic(kind, analysis)
                values = theory.simplifier(kind.pathogen).values
                _add_endemic(section, model, found, values, f"endemic-{kind.pathogen}".strip("-"))


def which(theory: Theory, pathogen: str) -> str:
    """The end of a title that says which pathogens an endemic equilibrium has."""
    if len(theory.flat.pathogens) < 2:
        return ""
    return f" with {pathogen} alone" if pathogen else " with every pathogen"


def polynomial(coefficients: Sequence[Expr], x: Symbol) -> Expr:
    """By falling powers of `x`, for print."""
    powers = reversed(range(len(coefficients)))
    terms = [c * x**k for c, k in zip(coefficients, powers, strict=True) if c != 0]
    return OrderedSum(*terms)


def _add_states(
    section: Section, model: SymbolicModel, stem: str, sides: list[tuple[Expr, Expr]], *last: Symbol
) -> None:
    """Many states that are 0 share a sentence."""
    empty = [Inline(state) for state, formula in sides if formula == 0]
    is_short = len(empty) < 3 or len(empty) == len(sides)
    shown = [(state, formula) for state, formula in sides if is_short or formula != 0]
    section.add_named({stem: in_order(model.flat, shown, last)})
    if not is_short:
        section.add(Text("and ", *listed(empty), " are 0."))


def _add_endemic(
    section: Section, model: SymbolicModel, found: EndemicFormulas, values: Mapping, stem: str
) -> None:
    flat, stars = model.flat, starred([*model.states, *model.sums.values(), found.force], "**")
    force, sides = stars[found.force], []
    states = [(stars[x], formula.xreplace(stars)) for x, formula in found.states.items()]
    if found.root is None or any(formula.has(force) for _, formula in states):
        is_force = not found.definition.is_Symbol
        section.add(Text("Write, for the force of infection there," if is_force else "Write"))
        definition = model.named(found.definition).xreplace(stars)
        section.add_named({f"{stem}-force": in_order(flat, [(force, definition)])})
        sides = [(force, found.root)] * (found.root is not None)
    section.add(Text("With two stars for a value at an endemic equilibrium,"))
    _add_states(section, model, stem, sides + states, force)
    if found.root is not None:
        words = "This equilibrium exists for those values at which none of these is negative."
        negative = value(found.root, dict(values)) <= 0
        section.add(Text(words, " At the model's values that is not so." * negative))
        return
    letter, degree = model.unused("c", "k", "h"), len(found.coefficients) - 1
    names = [Symbol(f"{letter}_{k}") for k in reversed(range(degree + 1))]
    sides = [(_ZERO, polynomial(names, force)), *zip(names, found.coefficients, strict=True)]
    words = f" is a positive root, with no state negative, of this polynomial of degree {degree}:"
    section.add(Text("Here ", Inline(force), words))
    section.add_named({f"{stem}-polynomial": in_order(flat, sides, [force])})
    numbers = [value(c, dict(values)) for c in found.coefficients]
    signs = [x > 0 for x in numbers if x]
    changes = sum(a != b for a, b in zip(signs, signs[1:], strict=False))
    section.add(
        Text(
            "At the model's values the coefficients are, in that order, ",
            *listed(numbers),
            ". By Descartes' rule of signs the number of positive roots is ",
            " or ".join(map(str, range(changes, -1, -2))) + ".",
        )
    )


def add_elasticities(
    section: Section, theory: Theory, name: str, numbers: Mapping[str, float]
) -> None:
    """`name` is `R0`, or that of one pathogen such as `R0(malaria)`."""
    with attempt(section, "The formulas are left out"):
        found = theory.elasticities(name[3:-1], numbers)
        letter = theory.model().unused("Upsilon", "Xi", "Psi")
        if found:
            words = f" for the elasticity (p/{name}) ∂{name}/∂p of {name} by a value p,"
            section.add(Text("With ", Inline(Symbol(f"{letter}(p)")), words))
            sides = [(Symbol(f"{letter}({p})"), formula) for p, formula in found.items()]
            section.add_named({f"elasticity-formulas-{name}": Equations(sides)})
        if lacking := [Inline(Symbol(key)) for key in numbers if Symbol(key) not in found]:
            words = ": the derivative of the formula of R0 is not the number in the table, as "
            words += "happens when other values follow one by a formula."
            section.add(Text("No formula is given for ", *listed(lacking), words))
