"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NAME_CHARACTERS = 48  # so that the temporary name fits wherever the final one does


def unfinished(path: Path) -> Path:
    """A new name beside `path`. On Windows, tempfile tries for hours in a folder that refuses."""
    return path.with_name(f".{path.name[:NAME_CHARACTERS]}.{secrets.token_hex(4)}.part")


def check_writable(path: Path) -> None:
    """Raises OSError unless a file can be made beside `path`."""
    (trial := unfinished(Path(os.path.realpath(path)))).touch(exist_ok=False)
    trial.unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, which replaces `path` if the block succeeds.

    A link is followed, and a replaced file's permissions are kept. Raises OSError.
    """
    final = Path(os.path.realpath(path))
    if final.exists() and not final.is_file():
        raise OSError(None, "It is not a regular file", str(path))
    (temporary := unfinished(final)).touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(final, temporary)
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)
