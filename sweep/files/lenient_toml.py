"""TOML as people type it. A slip with one reading is mended; one with two is refused."""

import json
import re
import tomllib
from typing import Any

from sweep.errors import SweepError
from sweep.expression.numerals import WITH_COMMA, check_points, comma_value
from sweep.expression.tokens import plain

_LONG_STRING = r'"""(?:\\.|[^\\])*?"""' + r"|'''.*?'''"
# A prime after a name, as in S', opens no string.
_STRING = r'(?<!\\)"(?:\\.|[^"\\\n])*"' + r"|(?<![\w)])'[^'\n]*'"
_INERT = re.compile(rf"{_LONG_STRING}|{_STRING}|#[^\n]*", re.DOTALL)
_KEY = re.compile(r"(?:^|(?<=[{,]))([^=,{}\n]*(?:\[[0-9, ]+\](?:\(0\))? *)?)=(?!=)")
_BARE_KEY = re.compile(r"[A-Za-z0-9_. \t-]*")
_COMMA_VALUE = re.compile(rf"(?<==)(\s*)([-+]?{WITH_COMMA})(?=\s*(?:$|}}|,\s*[^\s0-9]))")
_NUMERAL = re.compile(r"""[=\[, ]["']?([-+]?[0-9]+[.,][0-9]+(?:[eE][-+]?[0-9]+)?)(?![\w.])""")
_ITEM = rf"[-+]?(?:{WITH_COMMA}|[0-9]+)"
_COMMA_LIST = re.compile(rf"\[ *{_ITEM}(?:(?:, +| *; *){_ITEM})+ *,? *\]")
# In double quotes TOML reads these as escapes: "\nu" is a line break and then the name u.
_LATEX = re.compile(r"(?<!\\)\\(?:bar|beta|frac|nu|rho|right|tau|text|theta|times)(?![A-Za-z])")
_DATE = re.compile(r"[0-9]{1,2}[-/][0-9]{1,2}[-/](?:19|20)[0-9]{2}")
_CURES = {
    "Cannot overwrite": "This name is given twice. Keep one of them.",
    "Cannot declare": "This table is given twice. Join the two.",
    "Duplicate": "This name is given twice. Keep one of them.",
    "Unescaped": 'Write "/" in place of "\\" in a path, and a formula without LaTeX.',
    "Invalid hex": 'Write "/" in place of "\\".',
    "Illegal character": 'Close the quotes. A formula over several lines needs """ at both ends.',
}
_USUAL_CURE = 'Write name = 0.5, name = "a formula", name = [1, 2] or [table].'


def parse_toml(text: str) -> dict[str, Any]:
    try:
        _refuse_doubtful(text)
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_mended(text))
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text.split("\n")) from None
    except SweepError:
        raise
    except RecursionError, ValueError:
        raise SweepError("a value is nested too deeply, or has too many digits.") from None


def _masked(text: str) -> str:
    """`text` with the inside of strings and comments blanked, and every position kept."""

    def blank(found: re.Match[str]) -> str:
        return re.sub("[^\n]", " " if found[0][0] == "#" else '"', found[0])

    return _INERT.sub(blank, text)


def _refuse_doubtful(text: str) -> None:
    """These are valid TOML, but a writer of decimal commas or LaTeX means something else."""
    for string in _INERT.finditer(text):
        if string[0][0] == '"' and (command := _LATEX.search(string[0])):
            row = text.count("\n", 0, string.start() + command.start()) + 1
            raise SweepError(
                f'line {row} has "{command[0]}" in double quotes. Write a formula without LaTeX, '
                "as in beta*S*I/N, and other text with a backslash in single quotes."
            )
    numerals = {}
    lines = zip(text.split("\n"), _masked(text).split("\n"), strict=True)
    for row, (line, mask) in enumerate(lines, 1):
        for found in _COMMA_LIST.finditer(mask):
            if re.search("[0-9],[0-9]", found[0]):
                raise SweepError(
                    f'line {row} has "{found[0][:60]}", where a comma may mark decimals or '
                    "separate values. Write decimals with a point, as in [0.3, 0.6]."
                )
        for found in _NUMERAL.finditer(line):
            start, end = found.span(1)
            quoted = line[start - 1] in "\"'" and line[end : end + 1] == line[start - 1]
            listed = "," in found[1] and "=" not in mask[max(0, start - 40) : start].rstrip()[-1:]
            if (mask[start] == '"' and quoted) or (mask[start] == line[start] and not listed):
                numerals[f"line {row}, column {start + 1},"] = found[1]
    check_points(numerals)


def _mended(text: str) -> str:
    text = re.sub(r"[^\S\n]", lambda space: space[0] if space[0] == "\t" else " ", text)
    mask = _masked(text)
    # Word turns quotes into curly ones.
    text = re.sub("[“”„]", lambda quote: '"' if mask[quote.start()] == quote[0] else quote[0], text)
    lines = zip(text.split("\n"), _masked(text).split("\n"), strict=True)
    return "\n".join(_mended_line(line, mask, row) for row, (line, mask) in enumerate(lines, 1))


def _mended_line(line: str, mask: str, row: int) -> str:
    edits: list[tuple[int, int, str]] = []
    keys = list(_KEY.finditer(mask))
    first = mask.find("=") + 1
    value = mask[first:].strip()
    if first and value and not re.search(r'^[\[{]|["{}]', value) and "{" not in mask[:first]:
        keys = keys[:1]
        if not _is_toml(value) and not _DATE.fullmatch(value):
            edits.append((first, len(mask.rstrip()), " " + _scalar(value, row)))
    else:
        edits += [(*m.span(2), _scalar(m[2], row)) for m in _COMMA_VALUE.finditer(mask)]
        edits += [(*m.span(), "-") for m in re.finditer("[−–]", mask)]
    for key in keys:
        if '"' not in key[1] and not _BARE_KEY.fullmatch(key[1]):
            edits.append((*key.span(1), json.dumps(key[1].strip(), ensure_ascii=False)))
    pieces, done = [], 0
    for start, end, new in sorted(edits):
        pieces += [line[done:start], new]
        done = end
    return "".join(pieces) + line[done:]


def _scalar(value: str, row: int) -> str:
    """A bare value as TOML: a number if it is one, and otherwise a string."""
    value = plain(value)
    if re.fullmatch(f"[-+]?{WITH_COMMA}", value):
        return repr(comma_value(value, f"line {row}"))
    if re.fullmatch(r"[-+]?(\.[0-9]+|[0-9]+\.)", value):
        return repr(float(value))
    return value if _is_toml(value) else json.dumps(value, ensure_ascii=False)


def _is_toml(value: str) -> bool:
    try:
        tomllib.loads(f"key = {value}")
    except tomllib.TOMLDecodeError:
        return False
    return True


def _explained(message: str, lines: list[str]) -> SweepError:
    cause, _, where = message.rpartition(" (at ")
    found = re.match(r"line ([0-9]+)", where)
    row = int(found[1]) if found else len("\n".join(lines).rstrip().split("\n"))
    cure = next((cure for start, cure in _CURES.items() if cause.startswith(start)), _USUAL_CURE)
    return SweepError(
        f"line {row} is not valid TOML ({cause[0].lower()}{cause[1:]}): "
        f"`{lines[row - 1].strip()[:100]}`. {cure}"
    )
