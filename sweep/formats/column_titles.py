"""Telling a column of labels from a column that was meant to set a value.

Taking the second for the first would run every row at the model's own value. Nor is a column with a
unit read as the value, since that unit may not be the model's.
"""

import difflib
import re
from collections.abc import Collection, Sequence

from sweep.errors import SweepError, warn
from sweep.expression import canonical
from sweep.expression.tokens import plain
from sweep.files.cells import Cell, is_numeric

# Where a unit or a remark begins: `beta (1/day)`, `beta/day`, `beta, %`, `beta per day`.
_UNIT = re.compile(r"[(\[{<,;:/%=*]|[\s_.-](?:per|in)[\s_.-]|\s-\s", re.IGNORECASE)
_DATE = re.compile(r"[0-9]+([-/.])[0-9]+\1[0-9]+")
_LEADING_NUMBER = re.compile(r"(?:\w+ ?=|ca?\.|about|approx\.?)?\W*[0-9]")
_DECIMAL_OR_UNIT = re.compile(r"\W*[0-9]*(?:[.,][0-9]|[0-9] ?[/%]|[0-9] per )")
_MISSPELT = 0.8


def check_label(title: str, cells: Sequence[Cell], unset: Collection[str], place: str) -> None:
    """Refuse a column of text that seems meant for one of `unset`, the names with no column."""
    texts = [plain(str(cell)) for cell in cells]
    texts = [text for text in texts if not _DATE.match(text)]
    name = same_name(title, unset)
    if not name and any(map(_LEADING_NUMBER.match, texts)):
        name = similar_name(title, unset)
    if name:
        raise SweepError(f"{place} {nearly(name)} To keep it as a label, give it another name.")
    whole = sum(isinstance(cell, float) and cell.is_integer() for cell in cells)
    if 2 * (sum(bool(_DECIMAL_OR_UNIT.match(text)) for text in texts) - whole) > len(cells):
        text = next((cell for cell in cells if not is_numeric(cell)), "")
        warn(f'The column "{title}" has text, such as "{text}", so it sets no value in the model.')


def nearly(name: str) -> str:
    """The cause and the cure, for a column whose title is not quite `name`."""
    return (
        f'matches no parameter or initial value. Did you mean "{name}"? '
        f'Write "{name}" alone, over numbers in the model\'s own units.'
    )


def in_other_case(title: str, names: Collection[str]) -> str | None:
    """The one name that `title` spells in other case. A symbol such as `n` or `Λ` has only one."""
    found = [name for name in names if name.lower() == title.lower()]
    return found[0] if len(found) == 1 and re.match("[A-Za-z]{2}", title) else None


def same_name(title: str, names: Collection[str]) -> str | None:
    """The name that `title` is, but for a unit, case, spacing, or how it says "initial"."""
    spellings = {spelling: name for name in names for spelling in _spellings(name)}
    return next((spellings[stem] for stem in _stems(title) if stem in spellings), None)


def similar_name(title: str, names: Collection[str]) -> str | None:
    """The name that `title` has among its words, or that it misspells."""
    bare = {re.split(r"[(\[]", name)[0]: name for name in reversed(list(names))}
    folded = {_folded(word): name for word, name in bare.items()}
    text = canonical(plain(title[:200]))
    words = re.findall(r"\w+", text) + re.findall(r"[^\W_]+", text)
    words += re.findall("[A-Z]?[a-z]{2,}", text)
    for word in words:
        # A lone letter in the other case is more likely a word: "a" is not A.
        if name := bare.get(word) or (len(word) > 1 and folded.get(_folded(word))):
            return name
    for stem in _stems(title):
        close = difflib.get_close_matches(stem, folded, n=1, cutoff=_MISSPELT)
        if close := close or [word for word in folded if sorted(word) == sorted(stem)]:
            return folded[close[0]]
    return None


def _folded(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


def _stems(title: str) -> list[str]:
    """The folded title, and then each shorter part of it that ends where a unit could begin."""
    text = canonical(plain(title[:200]))
    ends = [len(text), *reversed([unit.start() for unit in _UNIT.finditer(text)])]
    return [stem for end in ends if (stem := _folded(text[:end]))]


def _spellings(name: str) -> list[str]:
    if not name.endswith("(0)"):
        return [_folded(name)]
    state = _folded(name.removesuffix("(0)"))
    after = [state + word for word in ("0", "t0", "init", "initial")]
    return after + [word + state for word in ("init", "initial")]
