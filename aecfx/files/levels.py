"""The peak of a track and how much of it is clipped, gathered while the chain reads it."""

from collections.abc import Callable, Iterator

import numpy as np

from aecfx.files.track import Track
from aecfx.processor import Audio

NEAR_PEAK = 0.999
LEAST_CLIPPING_PEAK = 0.03  # in quieter audio, rounding alone makes flat tops


class Metered:
    """Passes a track on. Each frame is measured once, however often the track is read."""

    def __init__(self, track: Track, on_read: Callable[[float], None] | None = None) -> None:
        """`on_read` is told how many seconds have been read, over all readings."""
        self.track, self._on_read = track, on_read
        self.peak = 0.0
        self._frames_read = self._frames = self._flat_samples = 0

    def __iter__(self) -> Iterator[Audio]:
        position = 0
        for block in self.track:
            position += block.shape[1]
            self._frames_read += block.shape[1]
            if self._on_read:
                self._on_read(self._frames_read / self.track.rate_hz)
            if position > self._frames:
                self._frames = position
                self._measure(np.abs(block))
            yield block

    def _measure(self, size: Audio) -> None:
        """Clipping leaves two samples in a row at the very peak, which may be under full scale."""
        peak = float(size.max())
        if NEAR_PEAK * peak > self.peak:
            self._flat_samples = 0
        self.peak = max(self.peak, peak)
        if peak >= max(NEAR_PEAK * self.peak, LEAST_CLIPPING_PEAK):
            at_peak = size >= NEAR_PEAK * self.peak
            self._flat_samples += int(np.count_nonzero(at_peak[:, 1:] & at_peak[:, :-1]))

    @property
    def clipped_share(self) -> float:
        return self._flat_samples / max(1, self._frames * self.track.channels)
