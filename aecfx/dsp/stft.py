"""Processing in overlapping frames."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aecfx.core.processor import Audio
from aecfx.errors import ParameterError

Spectra = NDArray[np.complexfloating]  # (channels, bins)


class Frames:
    """A window of `length` frames that slides over a stream."""

    def __init__(self, channels: int, length: int) -> None:
        self._frame = np.zeros((channels, length), np.float32)

    def __call__(self, audio: Audio) -> Audio:
        """The latest `length` frames, which end with `audio`."""
        self._frame = np.concatenate([self._frame[:, audio.shape[1] :], audio], axis=1)
        return self._frame


class OverlapAdd:
    """Sums pieces of `length` frames that start `hop` frames apart."""

    def __init__(self, channels: int, length: int, hop: int) -> None:
        self._hop = hop
        self._pending = np.zeros((channels, length - hop))

    def __call__(self, piece: NDArray[np.float64]) -> Audio:
        """Add the next piece, which is overwritten. Return the hop that it completes."""
        piece[:, : self._pending.shape[1]] += self._pending
        self._pending = piece[:, self._hop :]
        return piece[:, : self._hop].astype(np.float32)


class Stft:
    """A short-time Fourier transform and its inverse, one hop at a time.

    Without a `window`, a frame is `overlap` hops. Analysis then uses a Hamming window, and
    synthesis a Hann window, which ends at zero, so that spectra may change freely without a click.
    A given window is the frame's length, and serves for both. The output is `latency` frames late.
    """

    def __init__(
        self, channels: int, hop: int, overlap: int = 4, *, window: ArrayLike | None = None
    ) -> None:
        if window is None:
            self._analysis, taper = (f(overlap * hop + 1)[:-1] for f in (np.hamming, np.hanning))
        else:
            self._analysis = taper = np.ravel(window).astype(float)
        self.length, self.latency = len(taper), len(taper) - hop
        both = np.pad(self._analysis * taper, (0, -self.length % max(hop, 1)))
        if hop < 1 or not (overlapped := both.reshape(-1, hop).sum(axis=0)).all():
            raise ParameterError(
                f"Frames of {self.length} that lie {hop} apart leave gaps. Shorten the hop."
            )
        self._synthesis = taper / np.resize(overlapped, self.length)
        self._frames = Frames(channels, self.length)
        self._sum = OverlapAdd(channels, self.length, hop)

    def analyse(self, audio: Audio) -> Spectra:
        return np.fft.rfft(self._frames(audio) * self._analysis)

    def synthesise(self, spectra: Spectra) -> Audio:
        return self._sum(np.fft.irfft(spectra, self.length) * self._synthesis)
