"""The optimality system of a control result: Hamiltonian, adjoints and the controls' formulas."""

import numpy as np
import sympy
import xarray as xr
from sympy import Symbol

from sweep.analysis.theory.model import SymbolicModel, limited
from sweep.analysis.theory.pontryagin import ControlLaw, optimality_system
from sweep.control.controls import Controls
from sweep.control.goals import Constraint, read_constraints, read_goal
from sweep.errors import SweepError
from sweep.model import Flat, Model
from sweep.model.weights import with_weights
from sweep.report.document import Notice, Section, Subheading, Text, attempt
from sweep.report.equations import Equations, Inline, in_order, rate_of
from sweep.report.figures.labels import recorded, whole_name
from sweep.report.figures.reading import varied
from sweep.report.line_breaks import OrderedSum


def optimality_conditions(dataset: xr.Dataset, model: Model | None) -> Section:
    section = Section("Optimality conditions")
    with attempt(section, "The Hamiltonian and the adjoint equations are left out"):
        if model is None:
            raise SweepError("The model is stored as Python code, which is never run.")
        _add(section, dataset, _as_run(dataset, model))
    return section


def _as_run(dataset: xr.Dataset, model: Model) -> Flat:
    """The model with the problem's weights, and the values that were set."""
    fixed, own = dict(recorded(dataset, "fixed")), Flat(model)
    for name in varied(dataset):
        if name == whole_name(name) and name not in own.shapes:
            fixed[name] = float(dataset[name].values.flat[0])
    model = model.with_values({k: v for k, v in fixed.items() if k in own.shapes})
    return Flat(with_weights(model, {k: v for k, v in fixed.items() if k not in own.shapes}))


def _add(section: Section, dataset: xr.Dataset, flat: Flat) -> None:
    problem = recorded(dataset, "control")
    place, sign = ("minimize", 1) if "minimize" in problem else ("maximize", -1)
    try:
        objective = read_goal(problem[place], flat, place)
    except SweepError:
        raise SweepError("The objective is a Python function, which is not stored.") from None
    given = read_constraints(list(dict.fromkeys(problem.get("subject_to", ()))), flat)
    constraints = [c for c in given if isinstance(c, Constraint)]
    bounds = {k: np.reshape(x, (-1, 2))[0].tolist() for k, x in problem["bounds"].items()}
    bounds = {k: [x if x is None else float(x) for x in pair] for k, pair in bounds.items()}
    controls, model = Controls(flat, bounds), limited(lambda: SymbolicModel(flat))
    found = limited(lambda: optimality_system(model, controls, objective, constraints, sign=sign))
    last = [*found.costates.values()]

    def equations(sides: list[tuple[sympy.Expr, sympy.Expr]]) -> Equations:
        return in_order(flat, [(left, model.named(right)) for left, right in sides], last)

    verb, letter = "minimise" if sign > 0 else "maximise", model.unused("H", "Eta", "Ham")
    terms = found.hamiltonian.as_ordered_terms()
    terms.sort(key=lambda term: [term.has(costate) for costate in reversed(last)])
    whole = OrderedSum(*map(model.named, terms))
    section.add(
        Text(
            f"The aim is to {verb} {objective.source}. By Pontryagin's principle there is an "
            f"adjoint for each state, and at each time the optimal controls {verb} the Hamiltonian"
        ),
        hamiltonian=in_order(flat, [(letter, whole)], last),
    )
    for multiplier, c in zip(found.multipliers, constraints, strict=True):
        words = "." if c.equality else ": not negative, and 0 unless the constraint is tight."
        section.add(Text(Inline(multiplier), f" is the constant multiplier of {c.source}", words))
    if len(given) > len(constraints):
        section.add(
            Notice(
                "These conditions hold while no cap on a peak is reached. On a cap the Hamiltonian "
                "gains a multiplier times the capped quantity, and the adjoints may jump."
            )
        )
    section.add(
        Subheading("Adjoint equations"),
        Text("Each adjoint's rate is minus the derivative of the Hamiltonian by its state:"),
        adjoints=equations([(rate_of(flat, found.costates[x]), f) for x, f in found.rates.items()]),
    )
    if flat.events:
        words = "They hold between events. At one, they jump by its transposed Jacobian."
        section.add(Notice(words))
    end = model.unused("T", "t_f", "t_end")
    section.add(
        Subheading("Transversality conditions"),
        Text("At the end time ", Inline(end), " each is the end cost's derivative by its state:"),
        transversality=equations(
            [(Symbol(f"{found.costates[x]}({end})"), f) for x, f in found.final.items()]
        ),
    )
    section.add(Subheading("The controls"))
    for u, law in found.laws.items():
        section.add(Text(*_words(u, law, model, verb)))
        sides = [(Symbol(f"{u}*"), law.formula)]
        if law.kind == "linear" and law.formula is not None:
            switch = Symbol(f"{model.unused('phi', 'Phi', 'Sigma')}({u})")
            cases = zip(law.formula.args, [switch > 0, switch < 0], strict=True)
            sides = [(switch, law.slope), (sides[0][0], _cases([(c.expr, x) for c, x in cases]))]
        elif law.kind == "implicit":
            sides = [(sympy.S.Zero, law.slope)]
        section.add_named({f"control-{u}": equations(sides)})
    if len(found.laws) > 1:
        section.add(Text("A control that a strategy leaves out keeps its value in the model."))


def _cases(cases: list[tuple[sympy.Expr, sympy.Basic]]) -> sympy.Expr:
    return sympy.Piecewise(*cases, evaluate=False)


def _words(u: Symbol, law: ControlLaw, model: SymbolicModel, verb: str) -> list[object]:
    if law.kind == "linear":
        words = ", so the control is bang-bang, by the sign of its coefficient. On an interval "
        words += "where that is 0 the control is singular, and this does not give it."
        return ["The Hamiltonian is linear in ", Inline(u), words]
    if law.kind == "implicit":
        words = " has no formula. It is at a bound or a root of this derivative of the "
        return [Inline(u), words, f"Hamiltonian, whichever {verb}s it:"]
    pieces = ["Setting the derivative by ", Inline(u), " to 0, within its bounds"]
    if law.proviso is not None:
        pieces += [", and provided that ", Inline(model.named(law.proviso)), " is positive"]
    return [*pieces, ", gives"]
