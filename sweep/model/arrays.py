"""Vectors and matrices from files, and the labels along a model's axes."""

from collections.abc import Mapping, Sequence

import numpy as np

from sweep.errors import SweepError, located, one_of, suggest
from sweep.files.cells import as_text
from sweep.files.data import LabelledArray, data_path, read_array
from sweep.model.values import text_options

Labels = dict[str, tuple[str, ...]]
Axes = Mapping[str, Sequence[str]]


def read_labels(given: object) -> Labels:
    """From `{"age": ["0-19", "20-64", "65+"]}`."""
    if not isinstance(given, Mapping):
        raise SweepError('labels must map axes to lists, such as {"age": ["young", "old"]}.')
    labels = {}
    for axis, items in given.items():
        items = items.tolist() if hasattr(items, "tolist") else items
        if not isinstance(items, list | tuple | range) or not all(
            isinstance(item, str | int | float) and str(item).isprintable() for item in items
        ):
            raise SweepError(f'labels.{axis} is {items!r}. Give a list, such as ["young", "old"].')
        texts = labels[str(axis)] = tuple(map(as_text, items))
        if len(set(texts)) < len(texts):
            twice = next(text for text in texts if texts.count(text) > 1)
            raise SweepError(f'labels.{axis} has "{twice}" twice. Give each group its own label.')
    return labels


def check_labels(labels: Labels, lengths: Mapping[str, int]) -> None:
    """Each list of labels belongs to an axis of `[dims]`, and is as long."""
    for axis, texts in labels.items():
        if axis not in lengths:
            cure = suggest(axis, lengths) if lengths else f'Name it there, as in S = "{axis}".'
            raise SweepError(f"labels.{axis} is for no axis in dims. {cure}")
        if len(texts) != lengths[axis]:
            raise SweepError(
                f"labels.{axis} has {len(texts)} labels, but the axis has the length "
                f"{lengths[axis]}. Give one for each group."
            )


def read_arrays(
    tables: Mapping[str, Mapping[str, object]], dims: Axes, labels: Labels
) -> tuple[dict[str, np.ndarray], Labels]:
    """The values in `tables` that are given as `{"file": ...}`, and the labels of all axes.

    Groups are matched by position, so they must come in one order. A file that has the given
    `labels` in another order is put into theirs, and any other disagreement is refused.
    """
    arrays, found = {}, dict(labels)
    # Each order of groups that has been met, and where.
    orders = {texts: f"labels.{axis}" for axis, texts in labels.items()}
    for table, values in tables.items():
        for name, given in values.items():
            if not isinstance(given, Mapping):
                continue
            place, axes = f"{table}.{name}", dims.get(name)
            array, along = _from_file(given, len(axes) if axes else None, place)
            for i, texts in enumerate(along):
                if texts is None:
                    continue
                wanted = next((own for own in labels.values() if {*own} == {*texts}), texts)
                array = array.take([texts.index(text) for text in wanted], axis=i)
                axis = axes[i] if axes and len(axes) == len(along) else None
                for other, owner in orders.items():
                    if {*other} == {*wanted} or other == found.get(axis or ""):
                        _check_order(wanted, place, other, owner)
                orders.setdefault(wanted, place)
                if axis:
                    found.setdefault(axis, wanted)
            arrays[name] = array
    return arrays, found


def _from_file(given: Mapping[str, object], axes: int | None, place: str) -> LabelledArray:
    if "file" not in given:
        raise SweepError(
            f'{place} is a table. Give a number, a formula, an array, or {{ file = "data.csv" }}.'
        )
    if "between" in given:
        raise SweepError(f'{place} has "between". A function of time belongs under [inputs].')
    for key in given:
        one_of(f"A key of {place}", key, ("file", "column", "sheet"))
    path = data_path(given["file"], f"{place}.file")
    options = text_options(given, ("column", "sheet"), place)
    with located(place):
        return read_array(path, axes, **options)


def _check_order(texts: Sequence[str], place: str, other: Sequence[str], owner: str) -> None:
    for i, text in enumerate(texts):
        if text in other and other.index(text) != i:
            raise SweepError(
                f'{place} has "{text}" as group {i + 1}, but {owner} has it as group '
                f"{other.index(text) + 1}. Give both the same groups in the same order, or list "
                "that order under [labels]."
            )
