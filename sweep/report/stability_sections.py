"""The parts of a report on local and global stability, in symbols."""

import functools
import itertools
from collections import Counter

import sympy
from sympy import Expr, Matrix, Symbol

from sweep.analysis.equilibria.analyser import Analysis
from sweep.analysis.theory.algebra import length, value
from sweep.analysis.theory.local_stability import (
    characteristic_polynomial,
    hurwitz_conditions,
    point_of,
)
from sweep.analysis.theory.model import Point, SymbolicModel, limited, starred
from sweep.analysis.theory.theory import EndemicKind, Theory, state_of
from sweep.errors import SweepError
from sweep.report import analysis_tables
from sweep.report.document import Section, Subheading, Text, attempt, listed
from sweep.report.equations import Equations, Inline, in_order, rate_of
from sweep.report.line_breaks import OrderedSum
from sweep.report.names import with_symbols
from sweep.report.tables import ReportTable
from sweep.report.theory_sections import polynomial, scope, which

_WIDEST_MATRIX, _MOST_ENTRIES = 7, 150
# Closed forms longer than this are not put into the Jacobian.
_LONGEST_STATE = 35


def add_local(section: Section, theory: Theory, analysis: Analysis) -> None:
    with attempt(section, "The formulas are left out"):
        model = theory.model()
        rows = model.positions(model.core)
        jacobian = limited(lambda: model.jacobian).extract(rows, rows)
        words = "The Jacobian, with its rows and columns in the order "
        section.add(Text(words, *listed(map(Inline, model.core)), ", is"))
        _add_matrix(section, model, "J", model.named(jacobian), "jacobian")
        kinds = [found.kind for found in analysis.equilibria]
        if "disease-free" in kinds:
            section.add(Subheading("At the disease-free equilibrium"))
            with attempt(section, "The formulas are left out"):
                known = [kinds.index("disease-free")]
                kind = EndemicKind("", model.infected, known)
                _add_polynomial(section, theory, analysis, kind, _free_state(theory), "*")
        unclassified = [i for i, kind in enumerate(kinds) if kind == "unclassified"]
        others = [EndemicKind("", [], unclassified), *theory.endemic_kinds(analysis)]
        for kind in (kind for kind in others if kind.known):
            title = "an equilibrium" if unclassified else "an endemic equilibrium"
            section.add(Subheading(f"At {title}{which(theory, kind.pathogen)}"))
            with attempt(section, "The formulas are left out"):
                state = _endemic_state(theory, analysis, kind)
                _add_polynomial(section, theory, analysis, kind, state, "**")


def _free_state(theory: Theory) -> Point:
    try:
        return {
            x: value for x, value in theory.disease_free().items() if length(value) < _LONGEST_STATE
        }
    except SweepError:
        return dict.fromkeys(theory.model().infected, sympy.S.Zero)


def _endemic_state(theory: Theory, analysis: Analysis, kind: EndemicKind) -> Point:
    """The closed forms, if those that the Jacobian uses are short; and else the zeros alone."""
    model, zeros = theory.model(), dict.fromkeys(kind.absent, sympy.S.Zero)
    try:
        found = theory.endemic(kind, analysis)
    except SweepError:
        return zeros
    used = {x: formula for x, formula in found.states.items() if model.jacobian.has(x)}
    is_closed = not any(formula.has(found.force, *model.states) for formula in used.values())
    is_short = sum(map(length, used.values())) < 2 * _LONGEST_STATE
    return used if is_closed and is_short else zeros


def _add_matrix(
    section: Section, model: SymbolicModel, letter: str, matrix: Matrix, stem: str
) -> None:
    name = sympy.MatrixSymbol(letter, matrix.rows + 1, matrix.rows + 1)
    sides = [(name, matrix)]
    if matrix.rows > _WIDEST_MATRIX:
        sides = [(name[i + 1, j + 1], x) for (i, j), x in sorted(matrix.todok().items())]
        if len(sides) > _MOST_ENTRIES:
            section.add(Text(f"too large to show, with {len(sides)} entries that are not 0."))
            return
        section.add(Text("0 but for these entries:"))
    section.add_named({stem: in_order(model.flat, sides)})


def _add_polynomial(
    section: Section,
    theory: Theory,
    analysis: Analysis,
    kind: EndemicKind,
    formulas: Point,
    stars: str,
) -> None:
    model, groups = theory.model(), theory.populations()
    simplified, signs = theory.simplifier(kind.pathogen), theory.signs(general=True)
    states = [state_of(analysis, i) for i in kind.known]
    titles = [analysis_tables.titles(analysis)[i] for i in kind.known]
    found = limited(lambda: characteristic_polynomial(model, groups, formulas, states, simplified))
    marks = starred([*model.states, *model.sums.values()], stars)

    def shown(formula: Expr) -> Expr:
        return model.named(formula).xreplace(marks)

    if found.jacobian.rows <= _WIDEST_MATRIX and not found.entries:
        section.add(Text("There the Jacobian is"))
        _add_matrix(section, model, "J", shown(found.jacobian), f"{titles[0]}-jacobian-formula")
    z, letter = model.unused("z", "x", "s"), model.unused("e", "q", "r")
    names = (Symbol(f"{letter}_{i}") for i in itertools.count(1))
    factors, meanings, conditions = Counter[Expr](), dict[Symbol, Expr](), list[Expr]()
    for coefficients in found.factors:
        if len(coefficients) == 1 and length(coefficients[0]) < 16:
            own = [shown(coefficients[0])]
            factors[OrderedSum(z, *_terms(own[0]))] += 1
            conditions += coefficients
        else:
            own = list(itertools.islice(names, len(coefficients)))
            factors[polynomial([sympy.S.One, *own], z)] += 1
            meanings.update(zip(own, coefficients, strict=True))
            conditions += hurwitz_conditions(own)
    powers = [x if n == 1 else sympy.Pow(x, n, evaluate=False) for x, n in factors.items()]
    sides = [(Symbol(f"{model.unused('P', 'Pi', 'chi')}({z})"), sympy.Mul(*powers, evaluate=False))]
    sides += [(name, shown(x)) for name, x in (meanings | found.entries).items()]
    section.add(Text("The characteristic polynomial, in its factors, is"))
    section.add_named({f"{titles[0]}-polynomial-formula": in_order(model.flat, sides, [z])})
    if 0 in conditions:
        words = "A root 0 belongs to a conserved total or a family of equilibria, and is left out."
        section.add(Text(words))
    points, rows = [point_of(model, found, state, simplified) for state in states], []
    equilibria = [analysis.equilibria[i] for i in kind.known]
    for condition in dict.fromkeys(x for x in conditions if x != 0):
        formula = condition.xreplace(meanings)
        whole = formula.xreplace(found.entries)
        always = length(whole) < 150 and limited(functools.partial(signs.positive, whole))
        numbers = [value(formula, point) for point in points]
        cells = list(map(analysis_tables.sign_if_tiny, numbers, equilibria, strict=True))
        holds = "always" if always else ", ".join(map(_holds, numbers, cells, strict=True))
        rows.append([Inline(shown(condition)), *cells, holds])
    caption = (
        "The Routh-Hurwitz conditions, in Liénard and Chipart's form: every root has a negative "
        'real part exactly when all these are positive. "Always" is proved for all parameters '
        "in their ranges."
    )
    columns = ["must be positive", *(titles if len(titles) > 1 else ["value"]), "holds"]
    if rows:
        section.add_named({f"{titles[0]}-conditions": ReportTable(columns, rows, caption)})
    for note in analysis_tables.sign_note(cell for row in rows for cell in row):
        section.add(Text(*with_symbols(note)))


def _terms(formula: Expr) -> list[Expr]:
    return formula.as_ordered_terms() if formula != 0 else []


def _holds(number: float, cell: float | str) -> str:
    if cell == analysis_tables.ABOUT_ZERO:
        return "undecided"
    return "yes" if number > 0 else "no"


def add_global(section: Section, theory: Theory, analysis: Analysis) -> None:
    r0 = float(analysis.R0 or 0)
    unstable = " At the model's values R0 > 1, so the disease-free equilibrium is unstable."
    try:
        proof, signs = theory.global_stability(analysis)
    except SweepError as reason:
        section.add(Text("Not shown. ", *with_symbols(str(reason)), unstable * (r0 > 1 + 1e-9)))
        return
    model, flat = signs.model, theory.flat
    verdict = ["Shown: ", *scope(signs), ", the disease-free equilibrium is globally "]
    verdict.append("asymptotically stable among the non-negative states")
    if any(group.is_conserved for group in theory.populations()):
        verdict.append(" with the same totals")
    verdict.append(" whenever R0 < 1." if signs.general else ", since R0 < 1.")
    verdict.append(unstable * (r0 > 1 + 1e-9))
    verdict.append(" That is so at the model's values." * (signs.general and r0 < 1 - 1e-9))
    section.add(Text(*verdict))
    words = (
        "The argument is that of Castillo-Chavez, Feng and Huang (2002). Solutions are "
        "non-negative and bounded, by the section on well-posedness."
    )
    section.add(Text(words))
    if proof.uninfected:
        section.add(
            Text(
                "(H1) Without infection the equations below are linear, once any conserved total "
                "is put in. Their eigenvalues have negative real parts, so all their solutions "
                "tend to the disease-free state."
            )
        )
        sides = [(rate_of(flat, x), model.named(rate)) for x, rate in proof.uninfected.items()]
        section.add(without_infection=in_order(flat, sides))
    section.add(
        Text(
            "(H2) The infected states Z = (",
            *listed(map(Inline, model.infected)),
            ") obey dZ/dt = AZ − G. The matrix A = F − V has no negative entry off its diagonal, "
            "and is",
        )
    )
    _add_matrix(section, model, "A", proof.linear, "linearisation")
    letter = model.unused("G", "Gamma", "Omega")
    sides = [(Symbol(f"{letter}({x})"), model.named(g)) for x, g in proof.remainder.items()]
    section.add(Text("The entries of G are"), remainder=in_order(flat, sides))
    if proof.region:
        why = "by the bounds on the totals"
        if proof.by_comparison:
            why = (
                "by comparison with the equations of (H1), since infection only lowers their rates"
            )
        section.add(Text(f"None is negative in this region, which all solutions approach {why}:"))
        sides = [(x.lhs, x.rhs, "=" if x.is_Equality else "≤") for x in proof.region]
        named = {sympy.Add(*group.states): group.total for group in theory.populations()}
        section.add(attracting_region=Equations((named.get(x, x), *rest) for x, *rest in sides))
    else:
        section.add(Text("None is negative at any non-negative state."))
    section.add(
        Text(
            "So dZ/dt ≤ AZ on the limit set of any solution. If R0 < 1, the eigenvalues of A have "
            "negative real parts (van den Driessche and Watmough 2002), so Z = 0 on that set, and "
            "by (H1) the set is the disease-free state."
        )
    )
