"""Where Windows differs."""

import errno
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def writing_to_a_pipe() -> Iterator[None]:
    """Windows reports a pipe whose reader has left as an invalid argument."""
    try:
        yield
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename:
            raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
        raise


def shell_word(text: str) -> str:
    """`text` as one word of a suggested command, for a POSIX shell or for cmd.exe."""
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w./:\\-]+", text):
        return text
    return '"' + re.sub(r"(\\+)$", r"\1\1", text) + '"'  # before a quote, a backslash is doubled
