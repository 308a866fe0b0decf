"""FIR filters: a linear-phase low-pass design, and filtering in blocks of any size."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aecfx.core.arrays import checked
from aecfx.core.processor import Audio
from aecfx.dsp.jit import quick_kernel
from aecfx.errors import ParameterError

PIECE_FRAMES, TAPS_AT_ONCE = 512, 4


def lowpass(
    cutoff_hz: float, transition_hz: float, rate_hz: float, stop_db: float = 60.0
) -> NDArray[np.float64]:
    """A Kaiser-windowed sinc of odd length, so its delay is `len(taps) // 2` whole frames.

    The gain is one half at `cutoff_hz`, the middle of the transition. `stop_db` is over 50.
    """
    from scipy import signal  # here, since it takes longer to load than a short run does

    nyquist_hz = rate_hz / 2
    least_taps, beta = signal.kaiserord(stop_db, transition_hz / nyquist_hz)
    taps = least_taps | 1
    if cutoff_hz >= nyquist_hz:
        return signal.unit_impulse(taps, "mid")
    return signal.firwin(taps, cutoff_hz, window=("kaiser", beta), fs=rate_hz)


class Fir:
    """Filters (channels, frames) audio. `taps` is one response, or a row for each channel."""

    def __init__(self, taps: ArrayLike, channels: int) -> None:
        rows = np.atleast_2d(np.asarray(taps, np.float32))
        if rows.ndim != 2 or len(rows) not in (1, channels) or not rows.size:
            raise ParameterError(
                f"The taps have shape {rows.shape}. Pass one response, or {channels} in rows."
            )
        rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % TAPS_AT_ONCE)))
        self._reversed = np.broadcast_to(rows[:, ::-1], (channels, rows.shape[1])).copy()
        self._line = np.zeros((channels, rows.shape[1] - 1 + PIECE_FRAMES), np.float32)

    def __call__(self, audio: Audio) -> Audio:
        audio = checked(audio, len(self._line))
        filtered = np.empty(audio.shape, np.float32)
        _filter(audio, self._reversed, self._line, filtered)
        return filtered


@quick_kernel
def _filter(audio: Audio, taps: Audio, lines: Audio, result: Audio) -> None:
    """A line is the past, and then a piece of `audio`. Frames are summed side by side."""
    past = taps.shape[1] - 1
    for channel in range(len(audio)):
        line, weights = lines[channel], taps[channel]
        for start in range(0, audio.shape[1], PIECE_FRAMES):
            piece, out = audio[channel, start : start + PIECE_FRAMES], result[channel, start:]
            frames, newest = len(piece), line[past:]
            for n in range(frames):
                newest[n], out[n] = piece[n], 0
            for tap in range(0, len(weights), TAPS_AT_ONCE):
                window = line[tap:]
                a, b, c, d = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
                for n in range(frames):
                    out[n] += (
                        a * window[n] + b * window[n + 1] + c * window[n + 2] + d * window[n + 3]
                    )
            kept = line[frames:]
            for n in range(past):
                line[n] = kept[n]
