"""Fonts for the letters that matplotlib's own font lacks, such as Chinese ones."""

import functools
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from sweep.errors import warn

# One text for all figures, so that a command shows it once.
_LACKING = (
    "Some letters of the labels are not in the figures' fonts, and are drawn as placeholders. "
    "Install a font that has them, such as one of the Noto family, or change the labels."
)

# The Computer Modern fonts that come with matplotlib have odd dates, which fontTools remarks on
# whenever they go into a PDF.
logging.getLogger("fontTools.ttLib.tables._h_e_a_d").addFilter(
    lambda record: "timestamp seems very low" not in record.getMessage()
)


def add_fallbacks(figure: Figure) -> None:
    """Give each label the installed fonts that it needs beside its own."""
    for text in figure.findobj(Text):
        if (label := text.get_text()).isascii():
            continue
        own = _letters(font_manager.findfont(text.get_fontproperties()))
        lacking = frozenset(ord(letter) for letter in label if letter.isprintable()) - own
        if lacking and (more := _families_with(lacking)):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *more])))


@contextmanager
def lacking_letters(*, reported: bool) -> Iterator[None]:
    """Hold back matplotlib's complaint about each letter. If `reported`, warn once instead."""
    complaints: list[object] = []

    def is_other(record: logging.LogRecord) -> bool:
        if lacking := "does not have a glyph" in record.getMessage():
            complaints.append(record)
        return not lacking

    # Text with mathematics in it complains to a log, and other text with a warning.
    log = logging.getLogger("matplotlib.mathtext")
    log.filters.insert(0, is_other)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "Glyph |Matplotlib currently does not support")
            yield
    finally:
        log.removeFilter(is_other)
    for warning in caught:
        if str(warning.message).startswith(("Glyph ", "Matplotlib currently does not support")):
            complaints.append(warning)
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    if complaints and reported:
        warn(_LACKING)


@functools.lru_cache(maxsize=256)
def _families_with(letters: frozenset[int]) -> tuple[str, ...]:
    """Upright families that between them have as many of `letters` as can be had."""
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        # Matplotlib's "Last Resort" has a placeholder for every letter.
        if font.style == "normal" and font.weight == 400 and not font.name.startswith("Last Resort")
    ]
    families = []
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        if found := letters & _letters(font.fname):
            families.append(font.name)
            if not (letters := letters - found):
                break
    return tuple(families)


@functools.lru_cache(maxsize=8)
def _letters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except OSError, RuntimeError:  # removed or damaged since matplotlib listed it
        return frozenset()
