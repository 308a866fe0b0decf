"""A chain: the plugins of the playback side and of the capture side."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from aecfx import limits, offline
from aecfx.arrays import AnyAudio, like, to_planar
from aecfx.engine.stream import Stream
from aecfx.errors import ParameterError
from aecfx.members import as_plugins, check_side
from aecfx.plugin import Plugin, walk
from aecfx.wording import quoted


@dataclass(frozen=True, init=False)
class Chain:
    """A description without state: compare it, pickle it, save it, open it many times."""

    playback: tuple[Plugin, ...]
    capture: tuple[Plugin, ...]
    description: str

    def __init__(
        self, playback: Iterable[Any] = (), capture: Iterable[Any] = (), description: str = ""
    ) -> None:
        for side, members in (("playback", playback), ("capture", capture)):
            object.__setattr__(self, side, as_plugins(members))
            for plugin in walk(getattr(self, side)):
                check_side(type(plugin), side)
        limits.check_plugin_count(len(list(walk(self.playback + self.capture))))
        if not isinstance(description, str):
            raise ParameterError(f"A chain's description is text, not {quoted(description)}.")
        object.__setattr__(self, "description", description)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a preset with every parameter. A file at `path` is replaced, atomically."""
        from aecfx.presets import save

        save(self, path)

    def stream(
        self, rate_hz: int, *, speakers: int = 2, mics: int = 1, block: int | None = None
    ) -> Stream:
        """Open the chain. `block` promises a fixed size, which saves up to 10 ms of latency."""
        return Stream(self.playback, self.capture, rate_hz, speakers, mics, block)

    def render(self, far: AnyAudio, rate_hz: int) -> AnyAudio:
        """Run a whole signal through the playback side: same length, latency taken out."""
        planar = to_planar(far, "far-end audio")
        blocks = offline.rendered(self, [planar], rate_hz, len(planar))
        return like(offline.joined(blocks, len(planar)), far)

    def cancel(
        self, mic: AnyAudio, reference: AnyAudio, rate_hz: int, *, two_pass: bool = False
    ) -> AnyAudio:
        """Remove the echo of `reference` from a whole recording: same length, latency taken out.

        `two_pass` learns the room first, so that the first seconds are clean too.
        """
        heard, played = to_planar(mic, "microphone audio"), to_planar(reference, "reference")
        blocks = offline.Cancellation(
            self,
            [heard],
            [played],
            rate_hz,
            mics=len(heard),
            speakers=len(played),
            two_pass=two_pass,
        )
        return like(offline.joined(blocks, len(heard)), mic)
