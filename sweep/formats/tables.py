"""Rows of parameter values from a CSV, TSV or xlsx file."""

import contextlib
import itertools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sweep.errors import SweepError, located, suggest, warn
from sweep.expression import canonical
from sweep.files.cells import UNNAMED, Cell, NumberReader, as_text, is_missing, is_numeric, is_text
from sweep.files.sheets import (
    MAX_TABLE,
    Sheet,
    SheetRow,
    is_comment,
    is_workbook,
    text_sheets,
    workbook_sheets,
)
from sweep.files.text import decode, read_bytes
from sweep.formats.column_titles import check_label, in_other_case, nearly, same_name, similar_name
from sweep.model import Address

_ROWS_ABOVE_HEADER = 200
_ROWS_AT_ONCE = 20_000
# R turns brackets and commas into points: `I.0.`, `C.0.1.`, `I.2..0.`.
_FROM_R = re.compile(r"(\w+)((?:\.[0-9]+)+\.)(\.0\.)?")


class _Header(NamedTuple):
    over_numbers: bool
    matches: int
    row: int
    titles: list[str]
    sheet: Sheet


def read_table(
    path: str | os.PathLike[str], names: Collection[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """The columns that set one of `names`, and the columns of text, which are labels."""
    data = read_bytes(path, MAX_TABLE)
    text = None if is_workbook(data) else _decoded(data, path, names)
    with located(path):
        sheets = workbook_sheets(data) if text is None else text_sheets(text)
        headers = _headers(sheets, names)
        if text is None:
            _check_sheets_passed_over(sheets, headers)
        if not headers:
            raise SweepError("it is empty. Write a row of names, and a row for each run.")
        header = _best(headers)
        if text is None and sum(other.over_numbers for other in headers) > 1:
            header = next(other for other in headers if other.over_numbers)
            warn(f'{path} has several tables. The first, on "{header.sheet.title}", is used.')
        values, labels = _columns(header, names)
    for label in {column[-1] for column in labels.values()}:
        if label.lower().rstrip(":") in ("total", "grand total", "sum"):
            warn(f'{path} ends with the row "{label}", which is run like any other.')
    return values, labels


def _decoded(data: bytes, path: object, names: Collection[str]) -> str:
    """The text; in the Greek code page if more of the header's names are found that way."""
    start = data[:20_000]
    if "\ufffd" in start.decode(errors="replace")[:-3] and b"\0" not in start:
        western, greek = (
            max([0, *(h.matches for h in _headers(text_sheets(decode(start, path, page)), names))])
            for page in ("cp1252", "cp1253")
        )
        if greek > western:
            return decode(data, path, "cp1253")
    return decode(data, path)


def _headers(sheets: list[Sheet], names: Collection[str]) -> list[_Header]:
    """For each sheet with rows: the first row of names over numbers, or else the likeliest."""
    headers = []
    for sheet in sheets:
        rows: list[SheetRow] = []
        # A wrong separator may find quotes that never close; the right one reports it later.
        with contextlib.suppress(SweepError):
            rows.extend(itertools.islice(sheet.rows(), _ROWS_ABOVE_HEADER))
        found: list[_Header] = []
        for i, (row, cells) in enumerate(rows):
            if i and found and any(map(is_numeric, cells)):
                continue
            titles = [as_text(cell) for cell in cells]
            titles[0] = re.sub(r"^#\s*(?=\S)", "", titles[0])
            named = [at for at, title in enumerate(titles) if _name(title, names)]
            below = next((cells for _, cells in rows[i + 1 :] if not is_comment(cells)), [])
            below = below[len(below) == len(titles) + 1 :]
            if sheet.separator == " " and _is_one_title(titles, below):
                named = []
            numbers = sum(is_numeric(below[at]) for at in named if at < len(below))
            found.append(_Header(2 * numbers > len(named), len(named), row, titles, sheet))
            if found[-1].over_numbers:
                break
        headers += [_best(found)] if found else []
    return headers


def _is_one_title(titles: list[str], below: list[Cell]) -> bool:
    """Whether spaces have cut a title such as `beta (%)` or `beta per week` into pieces."""
    unit = any(re.match(r"[(\[/%]|per$|in$", title) for title in titles[1:])
    return unit or 0 < len(below) < len(titles)


def _check_sheets_passed_over(sheets: list[Sheet], headers: list[_Header]) -> None:
    """Raise the error of a worksheet that may be the table, had its first rows been readable."""
    tables = [header.sheet for header in headers if header.over_numbers]
    for sheet in itertools.takewhile(lambda sheet: sheet not in tables, sheets):
        list(itertools.islice(sheet.rows(), _ROWS_ABOVE_HEADER))


def _best(headers: list[_Header]) -> _Header:
    def merit(header: _Header) -> tuple[bool, int, int]:
        spaced = header.sheet.separator == " "
        width = 0 if header.matches or spaced else sum(map(bool, header.titles))
        return header.over_numbers, header.matches, width

    return max(headers, key=merit)


def _name(title: str, names: Collection[str]) -> str | None:
    if mangled := _FROM_R.fullmatch(title[:200]):
        name, index, start = mangled.groups(default="")
        # `I.0.` is I(0) for a state, and otherwise an element.
        if index == ".0." and f"{canonical(name)}(0)" in names:
            index, start = "", index
        element = index and f"[{index.strip('.').replace('.', ',')}]"
        title = name + element + (start and "(0)")
    try:
        address = Address.parse(title[:200])
    except SweepError:
        return None
    return str(address) if str(address) in names or address.key in names else None


def _body(header: _Header) -> Iterator[SheetRow]:
    return (r for r in header.sheet.rows() if r[0] > header.row and not is_comment(r[1]))


def _columns(
    header: _Header, names: Collection[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    body = _body(header)
    first = list(itertools.islice(body, _ROWS_AT_ONCE))
    if not first:
        raise SweepError(
            f"it has no rows under its header, row {header.row}. Add one for each run."
        )
    titles = _with_row_names(header.titles, first)
    first = list(_fitted(iter(first), titles))
    varied, labelled = _roles(titles, first, names, header)
    numbers = NumberReader(semicolons=header.sheet.separator == ";")
    parts: dict[str, list[np.ndarray]] = {name: [] for name in varied}
    labels: dict[str, list[str]] = {name: [] for name in labelled}
    rows = itertools.chain(first, _fitted(body, titles))
    while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        places = [row for row, _ in part]
        for name, i in varied.items():
            parts[name].append(numbers.read([cells[i] for _, cells in part], places, titles[i]))
        for name, i in labelled.items():
            labels[name] += [as_text(cells[i]) for _, cells in part]
    numbers.finish()
    return {name: np.concatenate(values) for name, values in parts.items()}, labels


def _with_row_names(titles: list[str], rows: list[SheetRow]) -> list[str]:
    """R's `write.table` numbers the rows, and leaves that column out of the header."""
    numbered = all(
        len(cells) == len(titles) + 1 and cells[0] == str(i) and cells[-1] != ""
        for i, (_, cells) in enumerate(rows, 1)
    )
    # In `1,5,3` the first comma may be a decimal one; in `1,0.5,3` it cannot.
    certain = any(not as_text(cells[1]).isdigit() for _, cells in rows if numbered)
    return ["", *titles] if numbered and certain else titles


def _fitted(rows: Iterator[SheetRow], titles: list[str]) -> Iterator[SheetRow]:
    width = len(titles)
    for row, cells in rows:
        if any(cell != "" for cell in cells[width:]):
            raise SweepError(
                f"row {row} has {len(cells)} cells, but the header names {width}. Name every "
                "column; with decimal commas, put semicolons between the columns."
            )
        yield row, cells + [""] * (width - len(cells))


def _counts(cells: list[Cell]) -> bool:
    return all(as_text(cell) == str(i) for i, cell in enumerate(cells, 1))


def _roles(
    titles: list[str], rows: list[SheetRow], names: Collection[str], header: _Header
) -> tuple[dict[str, int], dict[str, int]]:
    """The position of each column of values, and of each column of labels."""
    varied: dict[str, int] = {}
    labelled: dict[str, int] = {}
    taken = {_name(title, names) for title in titles}
    unset = [name for name in names if name not in taken]
    for i, title in enumerate(titles):
        column = f'"{title}"' if title else i + 1
        place = f"row {header.row}, column {column},"
        if name := _name(title, names):
            if isinstance(names, Mapping) and name not in names:
                with located(place[:-1]):
                    Address.parse(name).shape_in(names)
        else:
            cells = [cells[i] for _, cells in rows if not is_missing(cells[i])]
            unnamed = UNNAMED.fullmatch(title)
            leading = not (varied or labelled)
            if unnamed and (not cells or (leading and all(as_text(c).isdigit() for c in cells))):
                continue
            # `read.csv` calls the index X, and `write.csv` saves it under that name.
            if leading and title == "X" and f"{title}(0)" not in names and _counts(cells):
                continue
            numeric = any(map(is_numeric, cells)) and not any(
                is_text(row[i]) for _, row in _fitted(_body(header), titles)
            )
            if unnamed and (numeric or not leading):
                raise SweepError(f"{place} has values but no name. Name it, or remove it.")
            if numeric and (meant := in_other_case(title, names)) and meant in unset:
                warn(f'The column "{title}" is read as "{meant}".')
                varied[meant] = i
                unset.remove(meant)
                continue
            if numeric and (near := same_name(title, unset) or similar_name(title, unset)):
                raise SweepError(f"{place} {nearly(near)}")
            if numeric:
                raise SweepError(
                    f"{place} matches no parameter or initial value. Rename it, or remove it. "
                    + suggest(title, names)
                )
            check_label(title, cells, unset, place)
        key = name or ("label" if UNNAMED.fullmatch(title) else title)
        if key in varied or key in labelled:
            raise SweepError(f'{place} repeats the name "{key}". Keep one of the two.')
        (varied if name else labelled)[key] = i
    if not varied:
        raise SweepError(f"row {header.row} names no parameter. {suggest(titles[-1], names)}")
    return varied, labelled
