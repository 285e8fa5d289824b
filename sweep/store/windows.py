"""What Windows refuses and other systems allow: certain names, and replacing an open file."""

import ctypes
import re
import sys
from pathlib import Path

_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³]) *(\..*)?", re.I)
_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]')
_DELETE, _OPEN_EXISTING, _SHARING_VIOLATION = 0x10000, 3, 32


def is_device(name: str) -> bool:
    """Whether Windows takes a file's name, with any ending, for a device such as the printer."""
    return bool(_DEVICE.fullmatch(name))


def fault_in(name: str) -> str | None:
    """Why Windows cannot give a file or a folder this name, if it cannot."""
    # A colon is the worst: it would write to a hidden stream of another file.
    if letter := _FORBIDDEN.search(name):
        cause = ", and takes a closing quote after \\ for one" * (letter[0] == '"')
        return f"Windows allows no {letter[0]!r} in a name{cause}"
    return f'Windows keeps the name "{name}" for a device' if is_device(name) else None


def is_held(path: Path) -> bool:
    """Whether this or another process has the file open, and so keeps it from being replaced."""
    if sys.platform != "win32":
        return False
    from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID

    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.CreateFileW.argtypes = [LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE]
    kernel.CreateFileW.restype = HANDLE
    # Ask for the right that a rename needs, and share nothing. The file is not changed.
    handle = kernel.CreateFileW(str(path), _DELETE, 0, None, _OPEN_EXISTING, 0, None)
    if handle == HANDLE(-1).value:
        return ctypes.get_last_error() == _SHARING_VIOLATION
    kernel.CloseHandle(HANDLE(handle))
    return False
