"""What each SBML id is: a state, a parameter, or a definition in terms of those."""

import math
from collections import defaultdict

import libsbml

from sweep.errors import SweepError, warn
from sweep.expression import Expr, Name, Number
from sweep.expression.tree import chain
from sweep.formats.formulas import MAX_STATES, names_in, within
from sweep.formats.sbml.mathml import ONE, ZERO, MathmlReader, apply


class Quantities:
    """The model's mathematics as formulas, by name. A name in `starts` but not in `rates` is a
    parameter. A start of None is a value that the file leaves out."""

    def __init__(self, model: libsbml.Model, mathematics: MathmlReader) -> None:
        self.model, self.mathematics = model, mathematics
        self.starts: dict[str, Expr | None] = {}
        self.rates: dict[str, Expr] = {}
        self.definitions: dict[str, Expr] = {}
        self.places: dict[str, str] = {}
        self.descriptions: dict[str, str] = {}
        # A concentration in a compartment that changes: the name of its amount, and the size.
        self.amounts: dict[str, tuple[str, Expr]] = {}
        # A concentration that is stored as one: its compartment.
        self.concentrations: dict[str, str] = {}
        # For each reaction, the change that it makes to each state.
        self.reactions: dict[str, dict[str, Expr]] = {}
        self._counts: dict[str, dict[str, list[tuple[str, Expr]]]] = defaultdict(dict)
        within(model.getNumSpecies(), MAX_STATES, "states")
        within(model.getNumParameters() + model.getNumReactions(), 4 * MAX_STATES, "names")
        self.event_targets = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self._declare_all()
        self._read_rules()
        flows = self._read_reactions()
        for species in model.getListOfSpecies():
            self._read_species(species, flows.pop(species.getId(), []))
        for name in flows:
            raise SweepError(f'a reaction uses the species "{name}". Add it to the species.')

    def _declare(self, name: str, kind: str, element: libsbml.SBase, value: float | None) -> None:
        if name in self.places:
            raise SweepError(f"{self.places[name]} and a {kind} share an id. Rename one of them.")
        self.places[name] = f'{kind} "{name}"'
        self.starts[name] = None if value is None else Number(value)
        if element.getName() not in ("", name):
            self.descriptions[name] = element.getName()

    def _unused(self, name: str) -> str:
        while name in self.places:
            name += "_"
        return name

    def _declare_all(self) -> None:
        for s in self.model.getListOfSpecies():
            self._declare(s.getId(), "species", s, None)
        for p in self.model.getListOfParameters():
            self._declare(p.getId(), "parameter", p, p.getValue() if p.isSetValue() else None)
        for c in self.model.getListOfCompartments():
            self._declare(c.getId(), "compartment", c, c.getSize() if c.isSetSize() else None)
        for reaction in self.model.getListOfReactions():
            self._declare(reaction.getId(), "reaction", reaction, None)
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if part.isSetId():
                    self._declare(part.getId(), "stoichiometry", part, part.getStoichiometry())

    def _read_rules(self) -> None:
        assigned = set()
        for element in (*self.model.getListOfInitialAssignments(), *self.model.getListOfRules()):
            kind = element.getElementName()
            name = element.getSymbol() if kind == "initialAssignment" else element.getVariable()
            place = f'the {kind} for "{name}"'
            if name not in self.places:
                raise SweepError(f"{place} sets an id that does not exist. Declare it.")
            if name in self.definitions or name in self.rates or (kind, name) in assigned:
                raise SweepError(f"{place} is not its only one. Keep one of them.")
            assigned.add((kind, name))
            if element.isSetMath():
                tree = self.mathematics.formula(element.getMath(), place)
                if kind == "assignmentRule":
                    self._define(name, tree)
                elif kind == "rateRule":
                    self.rates[name] = tree
                else:
                    self.starts[name] = tree

    def _define(self, name: str, tree: Expr) -> None:
        self.starts.pop(name, None)
        self.definitions[name] = tree

    def _read_reactions(self) -> dict[str, list[tuple[str, Expr]]]:
        """For each species, the signed terms of the change in its amount."""
        flows: dict[str, list[tuple[str, Expr]]] = {}
        for reaction in self.model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            place = self.places[name]
            if law is None or not law.isSetMath():
                raise SweepError(f"{place} has no kinetic law. Give it a rate.")
            local: dict[str, Expr] = {}
            for p in map(law.getParameter, range(law.getNumParameters())):
                own = self._unused(f"{name}_{p.getId()}")
                self._declare(own, "local parameter", p, p.getValue() if p.isSetValue() else None)
                local[p.getId()] = Name(own)
            self._define(name, self.mathematics.formula(law.getMath(), place, local))
            self.reactions[name] = {}
            for species, counts in self._net(reaction, place).items():
                self._counts[species][name] = counts
                flows.setdefault(species, []).extend(
                    (sign, Name(name) if count == ONE else apply("*", count, Name(name)))
                    for sign, count in counts
                )
        return flows

    def _net(self, reaction: libsbml.Reaction, place: str) -> dict[str, list[tuple[str, Expr]]]:
        """Each species' signed stoichiometries, with the plain numbers summed.

        Otherwise `I -> I + W` would take from I, and R0 would count what is shed as people.
        """
        counts: dict[str, list[tuple[str, Expr]]] = {}
        totals: dict[str, float] = defaultdict(float)
        sides = {"-": reaction.getListOfReactants(), "+": reaction.getListOfProducts()}
        for sign, parts in sides.items():
            for part in parts:
                own = counts.setdefault(part.getSpecies(), [])
                if isinstance(count := self._stoichiometry(part, place), Number):
                    totals[part.getSpecies()] += count.value if sign == "+" else -count.value
                else:
                    own.append((sign, count))
        for species, total in totals.items():
            if total:
                counts[species].append(("+" if total > 0 else "-", Number(abs(total))))
        return counts

    def _stoichiometry(self, part: libsbml.SpeciesReference, place: str) -> Expr:
        if part.isSetStoichiometryMath():
            tree = self.mathematics.formula(part.getStoichiometryMath().getMath(), place)
            if not part.isSetId():
                return tree
            self._define(part.getId(), tree)
        if part.isSetId():
            if (start := self.starts.get(part.getId())) and _is_nan(start):
                self.starts[part.getId()] = None
            return Name(part.getId())
        if math.isnan(part.getStoichiometry()):
            raise SweepError(f'{place} gives "{part.getSpecies()}" no stoichiometry. Set it.')
        return Number(part.getStoichiometry())

    def _read_species(self, species: libsbml.Species, flows: list[tuple[str, Expr]]) -> None:
        name, container = species.getId(), species.getCompartment()
        if (compartment := self.model.getCompartment(container)) is None:
            raise SweepError(f'{self.places[name]} is in "{container}". Add that compartment.')
        ruled = name in self.definitions or name in self.rates
        fixed = species.getBoundaryCondition() or species.getConstant()
        if flows and not species.getBoundaryCondition() and (ruled or fixed):
            raise SweepError(
                f"{self.places[name]} is changed by a reaction, but is constant or has a rule. "
                'Set boundaryCondition="true", or remove one of the two.'
            )
        if name in self.definitions:
            return
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        size, amount = Name(container), None
        if self.starts[name] is None and species.isSetInitialAmount():
            amount = Number(species.getInitialAmount())
            self.starts[name] = amount if is_amount else apply("/", amount, size)
        elif self.starts[name] is None and species.isSetInitialConcentration():
            given = Number(species.getInitialConcentration())
            self.starts[name] = apply("*", given, size) if is_amount and not is_point else given
        change = self._change(species, flows)
        if not is_amount and not ruled and self.changes(container):
            # The amount is what is conserved while the size changes.
            start, own = self.starts[name], self._unused(f"{name}_amount")
            self.places[own], self.amounts[name] = self.places[name], (own, size)
            self.starts[own] = amount or (start and apply("*", start, size))
            self._define(name, apply("/", Name(own), size))
            name = own
        elif not is_amount:
            self.concentrations[name] = container
            change = apply("/", change, size) if flows else change
        if not (ruled or fixed):
            self.rates[name] = change
            for reaction, counts in self._counts[species.getId()].items():
                if counts:
                    each = self._change(species, counts)
                    is_diluted = name in self.concentrations
                    self.reactions[reaction][name] = apply("/", each, size) if is_diluted else each

    def _change(self, species: libsbml.Species, flows: list[tuple[str, Expr]]) -> Expr:
        if not flows:
            return ZERO
        (sign, first), *rest = flows
        total = chain(first if sign == "+" else apply("neg", first), rest)
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return apply("*", Name(factor), total) if factor else total

    def changes(self, name: str) -> bool:
        return name in self.rates or name in self.definitions or name in self.event_targets

    def settle_missing(self, others: list[Expr]) -> None:
        """Deal with values that are left out or are NaN; `others` are formulas elsewhere."""
        trees = [*self.rates.values(), *self.definitions.values(), *others]
        trees += [start for start in self.starts.values() if start]
        used = {name for tree in trees for name in names_in(tree)}
        for name, start in list(self.starts.items()):
            if start and _is_nan(start):
                if not self.changes(name):
                    self._define(name, start)
            elif start is None and name not in used and not self.changes(name):
                del self.starts[name]
            elif start is None and self.model.getCompartment(name) is not None:
                warn(f"The {self.places[name]} has no size, so it is given the size 1.")
                self.starts[name] = ONE
            elif start is None:
                raise SweepError(
                    f"{self.places[name]} has no value. Give it one, or an initial assignment."
                )


def _is_nan(tree: Expr) -> bool:
    return isinstance(tree, Number) and math.isnan(tree.value)
