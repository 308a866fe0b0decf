"""The caller's arrays, to and from the engine's (channels, frames) float32."""

from typing import Any

import numpy as np
from numpy import ascontiguousarray
from numpy.typing import NDArray

from aecfx.core.limits import MAX_CHANNELS
from aecfx.core.processor import Audio
from aecfx.errors import AudioError

AnyAudio = NDArray[Any]  # float32, float64 or int16; (channels, frames), or 1-D for mono
INT16_FULL_SCALE = 32768
FLOAT32 = np.dtype(np.float32)


def to_planar(audio: AnyAudio, what: str, channels: int | None = None) -> Audio:
    """Check `audio`, and return it as 2-D float32, which may be a view of it."""
    if not isinstance(audio, np.ndarray):
        raise AudioError(f"The {what} is a {type(audio).__name__}. Pass a numpy array.")
    planar = audio[None] if audio.ndim == 1 else audio
    if planar.ndim != 2 or len(planar) != channels:
        _check_shape(planar, what, channels)
    if planar.dtype is FLOAT32 or planar.dtype == FLOAT32:  # an unpickled array has its own
        return planar
    if planar.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return planar.astype(np.float32)
    if planar.dtype == np.int16:
        return planar * np.float32(1 / INT16_FULL_SCALE)
    raise AudioError(f"The {what} is {audio.dtype}. Convert it to float32, float64 or int16.")


def like(planar: Audio, original: AnyAudio) -> AnyAudio:
    """Return `planar` with the rank of `original`, and as int16 if that was."""
    result = planar[0] if original.ndim == 1 else planar
    if original.dtype is FLOAT32 or original.dtype.kind == "f":
        return result
    scaled = np.rint(result * INT16_FULL_SCALE)
    return scaled.clip(-INT16_FULL_SCALE, INT16_FULL_SCALE - 1).astype(np.int16)


def _check_shape(planar: AnyAudio, what: str, channels: int | None) -> None:
    if planar.ndim != 2 or not len(planar):
        raise AudioError(
            f"The {what} has shape {planar.shape}. Pass (channels, frames), or 1-D for mono."
        )
    rows, columns = planar.shape
    if columns == channels or rows > MAX_CHANNELS >= columns:
        raise AudioError(
            f"The {what} has shape {planar.shape}, which looks like (frames, channels). "
            "aecfx takes (channels, frames): transpose it with `.T`."
        )
    if channels is not None:
        raise AudioError(
            f"The {what} has {rows} channel(s), but the stream was opened for {channels}. "
            "Open it with matching `speakers` and `mics`."
        )


def checked(audio: Any, channels: int, frames: int | None = None, what: str = "audio") -> Audio:
    """`audio` as contiguous float32, with no copy if it is that. Any other shape is an error.

    Call it before a kernel that does not check its indices. `frames=None` allows any length.
    """
    try:
        array = ascontiguousarray(audio, FLOAT32)
    except (TypeError, ValueError):
        raise AudioError(f"The {what} is not an array of numbers. Pass float32 audio.") from None
    if array.shape != (channels, frames) and (frames or array.shape[:-1] != (channels,)):
        raise AudioError(
            f"The {what} has shape {np.shape(audio)}, not ({channels}, {frames or 'frames'}). "
            "A processor takes and gives one hop; `Chain.stream` takes blocks of any size."
        )
    return array
