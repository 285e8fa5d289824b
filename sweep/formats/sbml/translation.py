"""From a libSBML model to a `Model`."""

import libsbml

from sweep.errors import SweepError, suggest
from sweep.expression import Expr, Name
from sweep.formats.formulas import (
    Definitions,
    FormulaFunction,
    check_size,
    names_in,
    starting,
)
from sweep.formats.sbml.document import unsupported
from sweep.formats.sbml.events import model_events, read_events
from sweep.formats.sbml.mathml import ZERO, MathmlReader, apply, rate_name
from sweep.formats.sbml.quantities import Quantities
from sweep.model import Address, Model
from sweep.model.flows import DeclaredFlow


def translate(model: libsbml.Model, name: str) -> Model:
    quantities = Quantities(model, MathmlReader(model))
    written = read_events(model, quantities)
    in_events = [(e.place, tree) for e in written for tree in (e.trigger, *e.changes.values())]
    quantities.settle_missing([tree for _, tree in in_events])
    places, states = quantities.places, quantities.rates
    starts = {key: tree for key, tree in quantities.starts.items() if tree}
    tables = (starts, states, quantities.definitions)
    formulas = [(places[key], tree) for table in tables for key, tree in table.items()] + in_events
    check_size(formulas)
    trees = quantities.definitions | _rates_used(formulas, quantities)
    definitions = Definitions(trees, places)
    Definitions(trees | starts, places).check_chains(starts)
    values = {key: starting(tree, places[key], definitions, states) for key, tree in starts.items()}

    translated = Model(
        FormulaFunction(states, places, definitions),
        initial={key: value for key, value in values.items() if key in states},
        parameters={key: value for key, value in values.items() if key not in states},
        definitions=FormulaFunction(
            {key: Name(key) for key in quantities.definitions}, places, definitions
        ),
        events=model_events(written, quantities, definitions),
        name=name,
        description=model.getName(),
        descriptions=quantities.descriptions,
    )
    translated._reactions = tuple(
        DeclaredFlow(places[key], Name(key), {Address(state): x for state, x in changes.items()})
        for key, changes in quantities.reactions.items()
        if changes
    )
    translated._volumes = tuple(quantities.concentrations.items())
    translated._listed = _listed(model, quantities) or translated._listed
    return translated


def _listed(model: libsbml.Model, quantities: Quantities) -> tuple[str, ...]:
    """Every species that has a value, and then whatever else has a rate rule."""
    known = quantities.starts.keys() | quantities.definitions.keys()
    species = [s.getId() for s in model.getListOfSpecies() if s.getId() in known]
    amounts = {amount for amount, _ in quantities.amounts.values()}
    return tuple(dict.fromkeys(species + [s for s in quantities.rates if s not in amounts]))


def _rates_used(formulas: list[tuple[str, Expr]], quantities: Quantities) -> dict[str, Expr]:
    """A definition for each `rateOf` in the formulas. Any other unknown name is refused."""
    known = quantities.starts.keys() | quantities.definitions.keys()
    rates = {}
    for place, tree in formulas:
        for used in names_in(tree):
            name = used.removesuffix(rate_name(""))
            if name not in known and used != "time()":
                cure = suggest(name, sorted(known))
                raise SweepError(f'{place} uses "{name}", which is not defined. {cure}')
            if name != used:
                rates[used] = _rate(name, place, quantities)
                quantities.places[used] = place
    return rates


def _rate(name: str, place: str, quantities: Quantities) -> Expr:
    if name in quantities.amounts:
        amount, size = quantities.amounts[name]
        assert isinstance(size, Name)
        dilution = apply("*", Name(name), _rate(size.name, place, quantities))
        return apply("/", apply("-", _rate(amount, place, quantities), dilution), size)
    if name in quantities.definitions:
        raise unsupported(place, f'rateOf on "{name}", which a rule assigns', "Write the rate out.")
    return quantities.rates.get(name, ZERO)
