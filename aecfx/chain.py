"""A chain: the plugins of the playback side and of the capture side."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from aecfx._util.wording import quoted
from aecfx.core import limits
from aecfx.core.arrays import AnyAudio, like, to_planar
from aecfx.core.plugin import Plugin, walk
from aecfx.core.room import Room
from aecfx.core.settings import parsed_setting
from aecfx.core.validation import check_side
from aecfx.engine import editing
from aecfx.engine.containers import as_plugins
from aecfx.engine.stream import Engine
from aecfx.errors import ParameterError
from aecfx.host import presets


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
        editing.check_labels(self.playback + self.capture)
        if not isinstance(description, str):
            raise ParameterError(f"A chain's description is text, not {quoted(description)}.")
        object.__setattr__(self, "description", description)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a preset with every parameter. A file at `path` is replaced, atomically."""
        presets.write(_as_preset(self), path)

    def stream(
        self,
        rate_hz: int,
        *,
        speakers: int = 2,
        mics: int = 1,
        block: int | None = None,
        playback_rate_hz: int | None = None,
        room: Room | None = None,
        encoding: str = "s16le",
        interrupt_ms: float = 0.0,
        interrupt_dbfs: float | None = None,
    ) -> "Stream":
        """Open the chain. `block` promises a fixed size, which saves up to 10 ms of latency.

        With `playback_rate_hz`, what is played has a rate of its own. `room` is what an earlier
        stream has learned. `encoding` is that of bytes: "s16le", "mulaw" or "alaw". Speech is not
        `interrupting` until it has lasted `interrupt_ms`, and has reached `interrupt_dbfs`.
        """
        layout = rate_hz, speakers, mics, block, playback_rate_hz
        options = room, encoding, interrupt_ms, interrupt_dbfs
        stream = Stream(self.playback, self.capture, *layout, *options)
        stream._description = self.description
        return stream

    def render(self, far: AnyAudio, rate_hz: int) -> AnyAudio:
        """Run a whole signal through the playback side: same length, latency taken out."""
        from aecfx.engine import offline  # here, since a stream need not wait for scipy.fft

        planar = to_planar(far, "far-end audio")
        blocks = offline.rendered(self.playback, [planar], rate_hz, len(planar))
        return like(offline.joined(blocks, len(planar)), far)

    def cancel(
        self, mic: AnyAudio, reference: AnyAudio, rate_hz: int, *, two_pass: bool = False
    ) -> AnyAudio:
        """Remove the echo of `reference` from a whole recording: same length, latency taken out.

        `two_pass` learns the room first, so that the first seconds are clean too. A reference
        that holds the talker, and speech that seems lost, are logged as warnings.
        """
        from aecfx.engine import offline
        from aecfx.engine.offline import notices

        planar_mic, planar_reference = (
            to_planar(mic, "microphone audio"),
            to_planar(reference, "reference"),
        )
        heard, played = (offline.Recording([x], len(x)) for x in (planar_mic, planar_reference))
        run = offline.Cancellation(self.capture, heard, played, rate_hz, two_pass=two_pass)
        clean = offline.joined((block.clean for block in run), len(planar_mic))
        for notice in (
            *notices.of_returned_talk(run.survey.delay_map, "microphone", "reference"),
            *notices.of_lost_speech(run.verdict()),
        ):
            logging.getLogger("aecfx").warning(notice)
        return like(clean, mic)

    def debleed(self, tracks: Sequence[AnyAudio], rate_hz: int | Sequence[int]) -> list[AnyAudio]:
        """Remove from each person's track the voices of the others.

        The results last equally long, and are on the first track's clock. They begin with it,
        unless someone spoke before. `rate_hz` is that of all tracks, or one for each.
        """
        from aecfx.engine import offline
        from aecfx.engine.offline import debleeding

        debleeding.check_people(len(tracks))
        rates_hz = [rate_hz] * len(tracks) if np.ndim(rate_hz) == 0 else [*np.ravel(rate_hz)]
        if len(rates_hz) != len(tracks):
            raise ParameterError(f"There are {len(tracks)} tracks. Give one rate, or one for each.")
        planars = [to_planar(track, f"track {n}") for n, track in enumerate(tracks, 1)]
        voices = [
            debleeding.Voice(offline.Recording([planar], len(planar)), limits.checked_rate_hz(rate))
            for planar, rate in zip(planars, rates_hz, strict=True)
        ]
        with TemporaryDirectory("-aecfx") as scratch:
            run = debleeding.Debleeding(self.capture, voices, Path(scratch))
            run.prepare([0.0] * len(voices))
            results = run.finish([partial(offline.joined, channels=len(one)) for one in planars])
        names = [f"Track {number}" for number in range(1, len(tracks) + 1)]
        for notice in debleeding.notices_of(run, results, names):
            logging.getLogger("aecfx").warning(notice)
        return [like(one.delivered, track) for one, track in zip(results, tracks, strict=True)]


class Stream(Engine):
    """Gives N frames for N. Open one with `Chain.stream`.

    Audio is an array, or interleaved bytes. `play`, `capture` and any change may each come from a
    thread of its own. A plugin that fails is bypassed, and named in `stats.faults`.
    """

    _description = ""

    @property
    def chain(self) -> Chain:
        """What now runs."""
        with self._change_lock:
            return Chain(self._sides[0][0], self._sides[1][0], self._description)

    def change(self, chain: Chain) -> None:
        """Fade over to another chain. Stages that it shares with the present one keep their state.

        If it cannot be opened, this raises, and the present one goes on.
        """
        if not isinstance(chain, Chain):
            raise ParameterError("`change` takes a Chain, such as aecfx.load('voice').")
        with self._change_lock:
            self._change(chain.playback, chain.capture)
            self._description = chain.description

    def set(self, target: str, value: Any) -> None:
        """Change a parameter, as in `set("trim.gain_db", -6)`. The stage is a label or a name."""
        with self._change_lock:
            self.change(with_value(self.chain, target, value))

    def bypass(self, stage: str, bypass: bool = True) -> None:
        """A bypassed stage keeps its latency, and goes on learning."""
        with self._change_lock:
            self.change(with_bypass(self.chain, stage, bypass))


def with_value(chain: Chain, target: str, value: Any) -> Chain:
    editing.split_target(target)
    return with_values(chain, {target: value})


def with_values(chain: Chain, values: Mapping[str, Any]) -> Chain:
    sides = editing.with_values((chain.playback, chain.capture), values)
    return Chain(*sides, chain.description)


def with_bypass(chain: Chain, stage: str, bypass: bool) -> Chain:
    sides = editing.with_bypass((chain.playback, chain.capture), stage, bypass)
    return Chain(*sides, chain.description)


def load(path_or_name: str | os.PathLike[str], *, allow_external: bool = False) -> Chain:
    """Open a preset file, or an installed preset by its name.

    `allow_external` lets it name VST3 and Audio Unit plugins, which are native code.
    """
    return Chain(*presets.read(path_or_name, allow_external))


def loads(text: str, *, allow_external: bool = False, kinds: Iterable[type[Plugin]] = ()) -> Chain:
    """Open a preset's text. It may name `kinds` as well as the installed plugins."""
    return Chain(*presets.parse(text, allow_external, kinds))


def dumps(chain: Chain) -> str:
    return presets.text_of(_as_preset(chain))


def override(chain: Chain, settings: Iterable[str], bypassed: Iterable[str] = ()) -> Chain:
    """A chain with settings such as `kalman.tail_ms=400` applied, and those stages bypassed."""
    chain = with_values(chain, dict(map(parsed_setting, settings)))
    for stage in bypassed:
        chain = with_bypass(chain, stage, True)
    return chain


def _as_preset(chain: Chain) -> presets.Preset:
    return presets.Preset(chain.playback, chain.capture, chain.description)
