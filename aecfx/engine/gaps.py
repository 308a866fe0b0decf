"""Microphone audio that never arrived. The stages run through it, and it is cut from the output."""

import numpy as np
from numpy.typing import NDArray

from aecfx.core.processor import Audio
from aecfx.dsp.buffers import Fifo


class Gaps:
    """`waiting_frames` have been given, and are in no hop yet."""

    def __init__(self, mics: int, waiting_frames: int) -> None:
        self._given, self._stepped = waiting_frames, 0
        self._lost: list[range] = []  # of the input
        self._cuts: list[range] = []  # of the output
        self._output = Fifo(mics)

    @property
    def is_over(self) -> bool:
        return not (self._lost or self._cuts or len(self._output))

    def add(self, frames: int, latency: int) -> None:
        """The next so many frames are stand-ins."""
        self._lost.append(range(self._given, self._given + frames))
        self._cuts.append(range(self._given + latency, self._given + latency + frames))

    def lost_in_next(self, hop: int) -> NDArray[np.bool_] | None:
        lost, self._stepped = _mask(self._lost, self._stepped, hop), self._stepped + hop
        return lost if lost.any() else None

    def cut(self, clean: Audio, kept_frames: int) -> Audio:
        is_cut = _mask(self._cuts, self._given, clean.shape[1])
        self._given += clean.shape[1]
        self._output.push(clean[:, ~is_cut])
        return self._output.pop(kept_frames)


def _mask(spans: list[range], start: int, frames: int) -> NDArray[np.bool_]:
    """It takes the spans that end here out of the list."""
    mask = np.zeros(frames, bool)
    for span in spans:
        mask[max(span.start - start, 0) : max(span.stop - start, 0)] = True
    spans[:] = [span for span in spans if span.stop > start + frames]
    return mask
