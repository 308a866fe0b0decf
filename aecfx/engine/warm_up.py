"""A made-up call that takes a stream through all its kernels, so that none compiles later."""

from collections.abc import Iterable, Sequence

import numpy as np

from aecfx.core.plugin import Plugin, walk
from aecfx.core.processor import Setup
from aecfx.dsp.kernel_cache import load_compiler
from aecfx.engine.stream import Engine

DELAYS_S = (0.06, 0.06, 0.14)  # of the echo, for a second each: some kernels wait for it to move
_warm: set[tuple[type[Plugin], int, int]] = set()


def warm_up(sides: Iterable[Sequence[Plugin]], setup: Setup) -> None:
    """Once for each kind of plugin in a process. pedalboard's effects have no kernels."""
    load_compiler()
    playback, capture = ([one for one in walk(side) if _is_new(one, setup)] for side in sides)
    if playback or capture:
        warm_up_stream(
            Engine(playback, capture, setup.rate_hz, setup.speakers, setup.channels, None)
        )
        _warm.update((type(one), setup.speakers, setup.channels) for one in playback + capture)


def _is_new(plugin: Plugin, setup: Setup) -> bool:
    has_kernels = not (plugin._branches() or plugin.name.startswith("pedalboard."))
    return has_kernels and (type(plugin), setup.speakers, setup.channels) not in _warm


def warm_up_stream(stream: Engine) -> None:
    """Spends the stream, which must have one rate, and take a second at a time."""
    rate_hz, random = stream.rate_hz, np.random.default_rng(0)
    for delay_s in DELAYS_S:
        played = stream.play(0.1 * random.standard_normal((stream.speakers, rate_hz), np.float32))
        echo = np.roll(played.mean(axis=0), round(delay_s * rate_hz))
        stream.cancel(np.tile(echo, (stream.mics, 1)), played)
