"""The design of a study, from an experiment file or from Python, and a task that fits it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sweep.design import KINDS, Design, grid, sample, table
from sweep.errors import SweepError, one_of
from sweep.expression import canonical
from sweep.model import Address, Flat, Inputs, Model
from sweep.studies.base import Settings
from sweep.task import Task

DesignLike = Design | Mapping[str, Any] | None

# The keys of [design] that each kind needs, and those that it may have besides.
_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "grid": ((), ()),
    **dict.fromkeys(KINDS, (("runs",), ("seed",))),
    "table": (("file",), ()),
    "posterior": (("file",), ("runs", "seed")),
}
_RANGE = {"from", "to", "scale", "by"}
_SAMPLE = 'give --design lhs --runs 1000, or kind = "lhs" and runs = 1000 under [design]'
# So many cells of a column of labels tell whether it was meant to hold values.
_CELLS_CHECKED = 2000


def design_of(settings: Settings, model: Model) -> Design:
    """The design that the tables `[vary]` and `[design]` of an experiment file describe."""
    held = [str(Address.parse(name)) for name in settings.get("set", {})]
    design = _described(settings.get("vary", {}), settings.get("design", {}), model, held)
    for name in held:
        if name in (*design.names, design.by):
            raise SweepError(f'"{name}" is both set and varied. Keep one of the two.')
    return design


def as_design(design: DesignLike, model: Model) -> Design:
    """The design that a function was given. A mapping is a grid, and None is one run."""
    if design is None or isinstance(design, Mapping):
        return grid(design or {})
    if not isinstance(design, Design):
        raise SweepError(
            f"The design is a {type(design).__name__}. Make one with sweep.grid, sweep.sample or "
            "sweep.table."
        )
    if design.labels:
        _check_labels(design, model)
    return design


def task_for(design: Design, model: Model, make_task: Callable[[tuple[str, ...]], Task]) -> Task:
    """`make_task(varied)` for the names of `design`, solving for its R0 axis if it has one."""
    _refuse_values_as_labels(design, model)
    if design.by is None:
        if "R0" in design.names and "R0" not in model.parameters:
            raise SweepError(
                'vary.R0 needs "by", the parameter to solve for at each R0, such as by = "beta".'
            )
        return make_task(design.names)
    from sweep.outputs.r0_axis import R0Axis

    return R0Axis(make_task, model, design.names, design.by)


def _refuse_values_as_labels(design: Design, model: Model) -> None:
    for name in design.labels:
        if canonical(name).partition("[")[0] in model.parameters or name.endswith("(0)"):
            raise SweepError(
                f'The column "{name}" holds text, so it would label the runs and not be varied. '
                "Give it only numbers, or another name."
            )


def _check_labels(design: Design, model: Model) -> None:
    """Refuse a column of text that seems meant to set a value, as the reader of files does."""
    from sweep.files.cells import is_missing
    from sweep.formats.column_titles import check_label

    _refuse_values_as_labels(design, model)
    unset = [name for name in _value_names(model) if name not in (*design.names, design.by)]
    for title, column in design.labels.items():
        cells = [cell for cell in column[:_CELLS_CHECKED] if not is_missing(cell)]
        check_label(title, cells, unset, f'The column "{title}"')


def _value_names(model: Model) -> list[str]:
    """The name of each single parameter and initial value."""
    return [str(address) for address in Inputs(Flat(model)).elements()]


def _described(vary: Settings, keys: Settings, model: Model, held: Sequence[str] = ()) -> Design:
    kind = _checked_kind(keys, "table" if "file" in keys else "grid")
    if kind == "grid":
        for name, axis in vary.items():
            if isinstance(axis, Mapping) and {"from", "to"} <= axis.keys() <= _RANGE:
                raise SweepError(
                    f'vary.{name} needs "count" for a grid, as in --vary {name}=FROM:TO:COUNT. '
                    f"For a sample, {_SAMPLE}."
                )
        return grid(vary)
    if kind == "posterior":
        from sweep.studies.fit.design import posterior_design

        runs, seed, scenarios = keys.get("runs"), keys.get("seed", 0), _described(vary, {}, model)
        return posterior_design(keys["file"], model, runs, seed, scenarios, held)
    if kind != "table":
        return sample(vary, **keys)
    if vary:
        raise SweepError(
            f'"{next(iter(vary))}" is varied, but the rows come from a table. '
            "Give it a column in the table, or one value under [set]."
        )
    from sweep.formats.tables import read_table

    columns, labels = read_table(keys["file"], _value_names(model))
    return table(columns, labels=labels)


def _checked_kind(keys: Settings, default: str) -> str:
    kind = one_of("design.kind", keys.get("kind", default), _KEYS)
    needed, optional = _KEYS[kind]
    for key in keys:
        if key not in ("kind", *needed, *optional):
            kinds = [other for other, (first, more) in _KEYS.items() if key in first + more]
            raise SweepError(
                f'A {kind} design takes no "{key}". Leave it out, or choose a kind of design '
                f"that does, with --design or with kind under [design]: {', '.join(kinds)}."
            )
    for key in needed:
        if key not in keys:
            raise SweepError(f'A design of the kind "{kind}" needs "{key}" as well.')
    return kind
