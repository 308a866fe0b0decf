"""The peak of a track and how much of it is clipped, gathered while the chain reads it."""

from collections.abc import Callable, Iterator

import numpy as np

from aecfx.files.track import Track
from aecfx.processor import Audio

NEAR_PEAK = 0.999
LEAST_CLIPPING_PEAK = 0.03  # in quieter audio, rounding alone makes flat tops
FLAT_SHARE = 5e-5  # fewer flat samples do no harm


class Metered:
    """Passes a track on. Each frame is measured once, however often the track is read."""

    def __init__(self, track: Track, on_read: Callable[[float], None] | None = None) -> None:
        """`on_read` is told how many seconds have been read, over all readings."""
        self.track, self._on_read = track, on_read
        self.peak = 0.0
        self._frames_read = self._frames = self._peak_samples = self._flat_samples = 0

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
        """Clipping leaves three equal samples in a row at the peak, which may be under full scale."""
        peak = float(size.max())
        if NEAR_PEAK * peak > self.peak:
            self._flat_samples = self._peak_samples = 0
        self.peak = max(self.peak, peak)
        if peak >= max(NEAR_PEAK * self.peak, LEAST_CLIPPING_PEAK):
            at_peak, level = size >= NEAR_PEAK * self.peak, np.diff(size) == 0
            self._peak_samples += int(at_peak.sum())
            self._flat_samples += int((at_peak[:, 2:] & level[:, 1:] & level[:, :-1]).sum())

    @property
    def clipped_share(self) -> float:
        """0 unless the tops are flat: a steady tone, too, is often at its peak."""
        samples = max(1, self._frames * self.track.channels)
        return self._peak_samples / samples if self._flat_samples > FLAT_SHARE * samples else 0
