"""PortAudio itself, and what its threads need."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aecfx.errors import MissingDependencyError, RunError

COINIT_MULTITHREADED = 0


def library() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise MissingDependencyError(
            f"No sound server answers, and the PortAudio library is missing ({error}). Start "
            "PulseAudio or PipeWire, or install libportaudio2 (Debian, Ubuntu) or portaudio."
        ) from None
    except Exception as error:  # PortAudioError, which cannot be named without the module
        raise RunError(
            f"PortAudio could not start ({error}). Check that the sound system is running."
        ) from None
    return sounddevice


@contextmanager
def com_initialised() -> Iterator[None]:
    """WASAPI needs COM on each thread that opens, starts or closes a stream.

    PortAudio initialises it only on the thread that loads the library.
    """
    ole32: Any = None
    if sys.platform == "win32":
        ole32 = ctypes.windll.ole32
    has_joined = ole32 and ole32.CoInitializeEx(None, COINIT_MULTITHREADED) >= 0
    try:
        yield
    finally:
        if has_joined:  # or the thread had it already, in the other mode
            ole32.CoUninitialize()
