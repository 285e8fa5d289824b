"""SBML events as the model's own events.

If all triggers can be solved for the time, the events have times, which every kind of study can
follow. Otherwise they all have conditions, so that those at one time still see each other.
"""

from typing import NamedTuple

import libsbml

from sweep.errors import SweepError
from sweep.expression import Expr, Name, Number, evaluate
from sweep.formats.formulas import (
    MAX_EVENTS,
    Definitions,
    EventAssignment,
    check_size,
    names_in,
    starting,
    within,
)
from sweep.formats.sbml.document import unsupported
from sweep.formats.sbml.mathml import ONE, ZERO, apply
from sweep.formats.sbml.quantities import Quantities
from sweep.formats.sbml.triggers import NotTimed, Trigger, folded
from sweep.model.events import Condition

# `time > 4` is still false at 4. A few units in the last place put the event after that time.
_LATER = Number(1 + 2.0**-50)
_TINY = Number(2.0**-60)


class SbmlEvent(NamedTuple):
    """An event as the file has it. `early` means that its values are those at the trigger."""

    place: str
    trigger: Expr
    true_at_first: bool
    is_persistent: bool
    early: bool
    changes: dict[str, Expr]


class TimedEvent(NamedTuple):
    """One time at which an event fires, if `condition` holds."""

    written: SbmlEvent
    at: Expr
    condition: Expr


def read_events(model: libsbml.Model, quantities: Quantities) -> list[SbmlEvent]:
    within(model.getNumEvents(), MAX_EVENTS, "events")
    formula, events = quantities.mathematics.formula, []
    for i, event in enumerate(model.getListOfEvents(), 1):
        place = f'event "{event.getId()}"' if event.isSetId() else f"event {i}"
        if event.isSetDelay() and event.getDelay().isSetMath():
            delay = formula(event.getDelay().getMath(), place)
            if names_in(delay) or evaluate(delay, {}) != 0:
                raise unsupported(place, "a delay", "Add the delay to the time in its trigger.")
        if event.isSetPriority() and event.getPriority().isSetMath():
            raise unsupported(place, "a priority", "Remove it, or join the events into one.")
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            continue  # SBML says that it never fires.
        changes = {
            assignment.getVariable(): formula(assignment.getMath(), place)
            for assignment in event.getListOfEventAssignments()
            if assignment.isSetMath()
        }
        events.append(
            SbmlEvent(
                place,
                formula(trigger.getMath(), place),
                model.getLevel() < 3 or trigger.getInitialValue(),
                model.getLevel() < 3 or trigger.getPersistent(),
                event.getUseValuesFromTriggerTime(),
                changes,
            )
        )
    return events


def model_events(
    events: list[SbmlEvent], quantities: Quantities, definitions: Definitions
) -> list[dict[str, object]]:
    """The events as `Model` takes them."""

    def functions(changes: dict[str, Expr], place: str) -> dict[str, EventAssignment]:
        return {key: EventAssignment(new, place, definitions, {}) for key, new in changes.items()}

    try:
        timed = _timed_events(events, quantities, definitions)
    except NotTimed:
        return [
            {
                "when": Condition(
                    EventAssignment(event.trigger, event.place, definitions, {}),
                    holds_before=event.true_at_first,
                    is_persistent=event.is_persistent,
                    fixes_values=event.early,
                ),
                "set": functions(_stored(event, quantities, definitions), event.place),
            }
            for event in events
        ]
    check_size((place, tree) for place, at, changes in timed for tree in (at, *changes.values()))
    return [
        {"at": starting(at, place, definitions, quantities.rates), "set": functions(changes, place)}
        for place, at, changes in timed
    ]


def _timed_events(
    events: list[SbmlEvent], quantities: Quantities, definitions: Definitions
) -> list[tuple[str, Expr, dict[str, Expr]]]:
    """The place, the time and the new values of each time that an event may fire."""
    changing = quantities.rates.keys() | quantities.event_targets
    timed = []
    for event in sorted(events, key=lambda event: not event.early):
        trigger = Trigger(event.trigger, event.place, definitions, changing)
        stored = event._replace(changes=_stored(event, quantities, definitions))
        for time, condition, late in trigger.firings(event.true_at_first):
            just_after = folded("+", folded("*", time, _LATER), _TINY)
            timed.append(TimedEvent(stored, folded("if", late, just_after, time), condition))
    within(len(timed), MAX_EVENTS, "events")
    groups = _interacting(timed, definitions)
    results = [(t.written.place, t.at, _changes(t, groups[i])) for i, t in enumerate(timed)]
    return [result for result in results if result[2]]


def _stored(event: SbmlEvent, quantities: Quantities, definitions: Definitions) -> dict[str, Expr]:
    """The event's changes, to the names that hold the values."""
    changes = {}
    for name, value in event.changes.items():
        if name in quantities.amounts:
            amount, size = quantities.amounts[name]
            if definitions.reached([size]) & event.changes.keys():
                feature = f'a change to both "{name}" and the size of its compartment'
                raise unsupported(event.place, feature, "Give the species as an amount.")
            name, value = amount, apply("*", value, size)
        if name not in quantities.starts:
            raise SweepError(
                f'{event.place} sets "{name}", which is undefined or has an assignment rule. '
                "Set a species, a parameter or a compartment."
            )
        changes[name] = value
    for species, container in quantities.concentrations.items():
        if species in quantities.rates and definitions.reached([Name(container)]) & changes.keys():
            feature = f'a change of size under "{species}", a concentration with a rate rule'
            raise unsupported(event.place, feature, "Give the species as an amount.")
    return changes


def _interacting(timed: list[TimedEvent], definitions: Definitions) -> list[list[TimedEvent]]:
    """For each event, those that it must join if their times agree, itself among them.

    The engines apply events one after another. In SBML, simultaneous events all take their
    values from before the first, which differs only where one reads what another writes.
    """
    early = [i for i, event in enumerate(timed) if event.written.early]
    reads = {i: definitions.reached(timed[i].written.changes.values()) for i in early}
    groups = [{i} for i in range(len(timed))]
    for j in early:
        for i in early[: early.index(j)]:
            writes = timed[i].written.changes.keys()
            touches = writes & reads[j] or writes & timed[j].written.changes.keys()
            touches = touches or reads[i] & timed[j].written.changes.keys()
            if touches and folded("==", timed[i].at, timed[j].at) != ZERO:
                joint = groups[i] | groups[j]
                groups = [joint if k in joint else group for k, group in enumerate(groups)]
    return [[timed[k] for k in sorted(group)] for group in groups]


def _changes(event: TimedEvent, group: list[TimedEvent]) -> dict[str, Expr]:
    """Of the events at one time, the first makes the changes of all."""
    position = next(i for i, other in enumerate(group) if other is event)
    is_first: Expr = ONE
    for earlier in group[:position]:
        is_first = folded("and", is_first, folded("!=", earlier.at, event.at))
    changes: dict[str, Expr] = {}
    for other in group[position:]:
        fires = folded("and", folded("==", other.at, event.at), other.condition)
        if (fires := folded("and", is_first, fires)) != ZERO:
            for name, value in other.written.changes.items():
                changes[name] = folded("if", fires, value, changes.get(name, Name(name)))
    return changes
