"""Crossfades between two versions of a hop."""

import numpy as np

from aecfx.core.processor import Audio, Capture

FADE_S = 0.015


class Fade:
    """A raised cosine between 0 and 1, which can wait before it rises, and turn back halfway."""

    def __init__(self, frames: float, wait_frames: int = 0, is_up: bool = False) -> None:
        self._frames, self.wait_frames = round(frames), wait_frames
        self._at = self._frames * is_up

    def has_reached(self, is_up: bool) -> bool:
        return self._at == self._frames * is_up

    def advance(self, frames: int, is_up: bool = True) -> Audio:
        steps = (np.arange(1, frames + 1) - self.wait_frames).clip(0)
        places = (self._at + (steps if is_up else -steps)).clip(0, self._frames)
        self._at, self.wait_frames = int(places[-1]), max(self.wait_frames - frames, 0)
        return np.sin(np.pi / 2 / self._frames * places, dtype=np.float32) ** 2


def blend(capture: Capture, other: Capture, weights: Audio) -> None:
    """Take so much of the other's signal and echo estimate. The two then still add up."""
    capture.signal = (1 - weights) * capture.signal + weights * other.signal
    if capture.echo is not other.echo:
        own, others = (0 if one.echo is None else one.echo for one in (capture, other))
        capture.echo = (1 - weights) * own + weights * others
