"""Places in a plugin author's code, as `file:line`."""

import inspect
import sysconfig
from collections.abc import Iterable
from types import FrameType
from typing import Any

LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def authors_place(stack: Iterable[tuple[FrameType, int]]) -> str | None:
    """The innermost line of the author's, in a stack that starts in the host.

    The author's package is the first that the host calls. It may be installed like any library.
    """
    place = author = None
    for frame, line in stack:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        file = frame.f_code.co_filename
        if package == "aecfx" or file.startswith("<"):
            continue
        is_library = file.startswith(LIBRARY_FOLDERS)
        if author is None and package not in ("numpy", "pydantic"):
            author = package
        if package == author or not is_library:
            place = f"{file}:{line}"
    return place


def definition(thing: Any) -> str | None:
    """Where a class or a function is defined, if its source can be found."""
    try:
        return f"{inspect.getsourcefile(thing)}:{inspect.getsourcelines(thing)[1]}"
    except (OSError, TypeError):
        return None
