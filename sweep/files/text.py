"""Text and numbers as people save and type them."""

import codecs
import math
import os
import re
import stat
from pathlib import Path
from typing import Any

from sweep.errors import SweepError, Unreadable, located, suggest, warn
from sweep.expression import Initial, Name, check, evaluate, parse, walk
from sweep.files.lenient_toml import parse_toml

MEGABYTE = 2**20
MAX_TEXT = 10 * MEGABYTE

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_TEXT) -> bytes:
    """The content of a file of at most `limit` bytes."""
    path = Path(path)
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise SweepError(f"{path} is a folder. Name a file in it.")
        with path.open("rb") as file:
            data = b"" if (large := path.stat().st_size > limit) else file.read(limit + 1)
    except FileNotFoundError:
        near = suggest(path.name, (other.name for other in path.parent.glob("*")))
        cure = near if near.endswith("?") else "Check the path."
        raise SweepError(f"{path} does not exist. {cure}") from None
    except PermissionError:
        raise Unreadable.at(path) from None
    except OSError as error:
        raise SweepError(f"{path} cannot be read: {error.strerror}.") from None
    if large or len(data) > limit:
        raise SweepError(f"{path} is beyond the limit of {limit // MEGABYTE} MB for such a file.")
    return data


def decode(data: bytes, place: object, legacy: str | None = None) -> str:
    """Text with plain line ends. What is not Unicode is in the code page `legacy`, if known."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    # Without a mark, UTF-16 shows in its many zero bytes. A stray one is damage.
    if encoding == "utf-8" and 16 * data[:200].count(0) > len(data[:200]):
        zeros = data[:200:2].count(0), data[1:200:2].count(0)
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            text = "\0"
        elif legacy:
            try:
                text = data.decode(legacy, errors="replace")
            except LookupError:
                raise SweepError(f"{place} is in an unknown encoding. Save it as UTF-8.") from None
        else:
            text = _western(data.removeprefix(codecs.BOM_UTF8))
            if b"\0" not in data:
                warn(f"{place} is not UTF-8, so it was read as Windows-1252. Check its accents.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if re.search("[\0-\x08]", text):
        raise SweepError(f"{place} is not a text file, or is damaged. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _western(data: bytes) -> str:
    """As Windows-1252; or, where most of it is UTF-8, only the bytes that are not."""
    text = data.decode(errors="surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    if 2 * len(strays.findall(text)) >= len(re.findall("[^\0-\x7f]", text)):
        return data.decode("cp1252", errors="replace")
    return strays.sub(lambda stray: _western(stray[0].encode(errors="surrogateescape")), text)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, in whichever encoding it was saved."""
    return decode(read_bytes(path), path)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file. Messages name the file and the line."""
    text = read_text(path)
    with located(path):
        return parse_toml(text)


def number(text: object, place: str) -> float:
    """A finite number from `0.02`, `0,02`, `1/14`, or a number itself."""
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = str(text)
    if not isinstance(text, str) or re.fullmatch(r"\s*[-+]?(nan|inf|infinity)\s*", text.lower()):
        raise SweepError(f"{place} is {text}. Give a finite number.")
    tree = parse(text, place)
    if any(isinstance(n, Name | Initial) and n != Name("pi") for n in walk(tree)):
        raise SweepError(f'{place} is "{text}". Give a number, such as 0.02 or 1/14.')
    check(tree, (), place, timed=False)
    with located(place):
        value = float(evaluate(tree, {}))
    if not math.isfinite(value):
        raise SweepError(f'{place} is "{text}", which is {value}. Give a finite number.')
    return value
