"""A room on disk: NumPy's zip of plain arrays, which has a checksum for each."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aecfx._util.atomic import atomic_path
from aecfx._util.wording import printable, quoted
from aecfx.errors import ParameterError

VERSION, VERSION_KEY = 1, "aecfx_room_version"
MAX_BYTES = 256 << 20  # eight microphones and loudspeakers at 96 kHz need 55 MB
AnyPath = str | os.PathLike[str]


def write(path: AnyPath, fields: dict[str, Any]) -> None:
    known = {name: value for name, value in fields.items() if value is not None}
    known[VERSION_KEY] = VERSION
    try:
        with atomic_path(_checked(path)) as temporary, temporary.open("wb") as file:
            np.savez(file, **known)
    except (OSError, ValueError) as error:
        raise ParameterError(
            f"The room {printable(path)} cannot be written: {getattr(error, 'strerror', error)}. "
            "Choose a file in a folder that exists and can be written."
        ) from None


def read(path: AnyPath) -> dict[str, Any]:
    if not os.path.isfile(_checked(path)):  # noqa: PTH113 - Path.is_file raises for a name too long
        raise ParameterError(f"There is no room file {printable(path)}. `Room.save` writes one.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(one.file_size for one in archive.infolist()) > MAX_BYTES or archive.testzip():
                raise ValueError
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            fields = {name: arrays[name][()] for name in arrays}
        version = int(fields.pop(VERSION_KEY))
    except Exception:  # zipfile, zlib and NumPy each have errors of their own
        raise damaged(path) from None
    if version != VERSION:
        raise ParameterError(
            f"{printable(path)} is a room of version {version}, and this aecfx reads version "
            f"{VERSION}. Upgrade aecfx, or start without it."
        )
    return fields


def damaged(path: AnyPath) -> ParameterError:
    return ParameterError(
        f"{printable(path)} is damaged, or is not a room. Start without it, and save a new one."
    )


def _checked(path: AnyPath) -> AnyPath:
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"{quoted(path)} is not a path. Give the name of a file.")
    return path
