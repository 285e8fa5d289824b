"""From the tables `[vary]` and `[design]` to a design."""

from collections.abc import Collection, Mapping
from typing import Any

from sweep.design import KINDS, Design, grid, sample, table
from sweep.errors import SweepError, one_of

# The keys of [design] that each kind needs, and those that it may have besides.
_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "grid": ((), ()),
    **dict.fromkeys(KINDS, (("runs",), ("seed",))),
    "table": (("file",), ()),
}
_RANGE = {"from", "to", "scale", "by"}
_SAMPLE = 'give --design lhs --runs 1000, or kind = "lhs" and runs = 1000 under [design]'
_DESIGN_OF_METHOD = {"sobol": "sobol", "prcc": "lhs"}


def design_of(vary: Mapping[str, Any], keys: Mapping[str, Any], names: Collection[str]) -> Design:
    """`names` are those that a column of a table may have."""
    kind = _checked_kind(keys, "table" if "file" in keys else "grid")
    if kind == "grid":
        for name, axis in vary.items():
            if isinstance(axis, Mapping) and {"from", "to"} <= axis.keys() <= _RANGE:
                raise SweepError(
                    f'vary.{name} needs "count" for a grid, as in --vary {name}=FROM:TO:COUNT. '
                    f"For a sample, {_SAMPLE}."
                )
        return grid(vary)
    if kind != "table":
        return sample(vary, **keys)
    if vary:
        raise SweepError(
            f'"{next(iter(vary))}" is varied, but the rows come from a table. '
            "Give it a column in the table, or one value under [set]."
        )
    from sweep.formats.tables import read_table

    columns, labels = read_table(keys["file"], names)
    return table(columns, labels=labels)


def base_sample(keys: Mapping[str, Any], method: Any) -> dict[str, Any]:
    """`runs` and `seed` for a sensitivity study, whose method picks the design."""
    kind = _DESIGN_OF_METHOD[one_of("sensitivity.method", method, _DESIGN_OF_METHOD)]
    if "file" in keys or keys.get("kind", kind) != kind:
        raise SweepError(
            f'The sensitivity method "{method}" draws a design of its own. '
            "Give [design] only runs and seed."
        )
    return {key: value for key, value in keys.items() if key != "kind"}


def _checked_kind(keys: Mapping[str, Any], default: str) -> str:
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
