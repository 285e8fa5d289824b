"""The words of a command, as sh, cmd.exe and PowerShell read and pass them."""

import glob
import os
import re
import shlex
import sys
from collections.abc import Iterable

_BARE = re.compile(r"[\w+=:,./-]+")
_BARE_ON_WINDOWS = re.compile(r"[\w+=:,./\\-]+")
# Between double quotes, sh still reads these.
_SPECIAL = re.compile(r'["$`\\!]')
# A file's name with a wildcard. No setting matches, nor a product such as beta*S*I or S*0.5.
_FILE_PATTERN = re.compile(r"(?=.*[*?])[^=]*(\.[A-Za-z]\w*|[/\\]\*)")


def command(words: Iterable[str]) -> str:
    """A line to paste into a shell. Double quotes are the only kind that every shell takes."""
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    windows = sys.platform == "win32"
    if (_BARE_ON_WINDOWS if windows else _BARE).fullmatch(word):
        return word
    if not _SPECIAL.search(word):
        return f'"{word}"'
    if not windows:
        return shlex.quote(word)
    import subprocess  # slow, and seldom needed

    # The space forces quotes, which brackets need in PowerShell.
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]


def expanded(words: Iterable[str]) -> list[str]:
    """Do what sh does and Windows leaves to a program: single quotes, `~` and wildcards."""
    found: list[str] = []
    for word in words:
        if len(word) > 1 and word[0] == word[-1] == "'":
            found.append(word[1:-1])
            continue
        if word.startswith(("~/", "~\\")):
            word = os.path.expanduser(word)
        # On Windows, a square bracket is an ordinary letter in a name.
        files = glob.glob(word.replace("[", "[[]")) if _FILE_PATTERN.fullmatch(word) else []
        found += sorted(files) or [word]
    return found
