"""A branch for each of two bands."""

from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from aecfx.core.limits import MAX_RATE_HZ
from aecfx.core.plugin import Plugin
from aecfx.core.processor import Audio, Commit, Setup
from aecfx.dsp.fir import Fir, lowpass
from aecfx.engine.containers.base import Container, Rewrite
from aecfx.engine.containers.mix import Branch
from aecfx.engine.containers.parallel import Join, Split, delayed


class BandSplit(Container):
    """Runs one branch below a crossover and another above it. Nest it for more bands.

    The filters have linear phase and add up to a delay, so empty branches change nothing.
    Filtering adds 1.8 / (`transition` × `crossover_hz`) seconds of latency, 3.6 ms by default,
    and twice that for "both".
    """

    name = "band-split"
    crossover_hz: float = Field(
        1000.0, ge=80, le=MAX_RATE_HZ / 2, description="Where each band has half its gain."
    )
    low: Branch = Field((), description="The plugins of the low band.")
    high: Branch = Field((), description="The plugins of the high band.")
    transition: float = Field(
        0.5, ge=0.1, le=2, description="The width of the overlap, as a share of `crossover_hz`."
    )
    filters: Literal["before", "after", "both"] = Field(
        "before",
        description='"before": a branch gets only its band. "after": it gets everything, and only '
        'its band is kept. "both": it gets only its band, and what it adds stays in that band.',
    )

    def _branches(self) -> tuple[tuple[Plugin, ...], ...]:
        return self.low, self.high

    def _rewritten(self, rewrite: Rewrite) -> Self:
        return self.replace(low=rewrite(self.low), high=rewrite(self.high))

    def _router(self, setup: Setup) -> "_Crossover":
        taps = lowpass(self.crossover_hz, self.transition * self.crossover_hz, setup.rate_hz)
        return _Crossover(taps, before=self.filters != "after", after=self.filters != "before")


class _Crossover:
    """L is the low-pass and D its delay. The high-pass is D − L."""

    def __init__(self, taps: NDArray[np.float64], *, before: bool, after: bool) -> None:
        self._taps, self._half = taps, len(taps) // 2
        self.split_latency, self.join_latency = before * self._half, after * self._half

    def split(self, channels: int) -> Split:
        if not self.split_latency:
            return lambda audio: [audio.copy(), audio.copy()]
        low_pass, delay = Fir(self._taps, channels), delayed(channels, self._half)

        def bands(audio: Audio) -> list[Audio]:
            low = low_pass(audio)
            return [low, delay(audio) - low]

        return bands

    def join(self, channels: int) -> Join:
        if not self.join_latency:
            return lambda parts: parts[0] + parts[1]
        low_pass, delay = Fir(self._taps, channels), delayed(channels, self._half)
        # L·low + (D − L)·high
        return lambda parts: low_pass(parts[0] - parts[1]) + delay(parts[1])

    def around(self, channels: int, branch_latency: int) -> tuple[Split, Join]:
        split, join = self.split(channels), self.join(channels)
        if not (self.split_latency and self.join_latency):
            return split, join
        # L² + (D − L)² dips at the crossover. Each branch is therefore given back the other's
        # dry band, so that only what a branch changed is filtered twice.
        delays = [delayed(channels, branch_latency) for _ in range(2)]
        dry: list[Audio] = []

        def split_and_keep(audio: Audio) -> list[Audio]:
            bands = split(audio)
            dry[:] = [delay(band.copy()) for delay, band in zip(delays, bands, strict=True)]
            return bands

        return split_and_keep, lambda parts: join([parts[0] + dry[1], parts[1] + dry[0]])

    def prepare_change(self, other: Self) -> Commit | None:
        own, others = ((one.split_latency, one.join_latency) for one in (self, other))
        return (lambda: None) if own == others and np.array_equal(self._taps, other._taps) else None

    def joined_paths(self, paths: list[Audio]) -> Audio:
        # high + L·(low − high), with the filter's delay taken out
        low, high = paths
        taps = low.shape[-1]
        size = taps + len(self._taps)
        spectrum = np.fft.rfft(low - high, size) * np.fft.rfft(self._taps, size)
        difference = np.fft.irfft(spectrum, size)[..., self._half : self._half + taps]
        return (high + difference).astype(np.float32)
