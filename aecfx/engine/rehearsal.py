"""A made-up call that takes a stream through all its kernels, so that none compiles later."""

import numpy as np

from aecfx.engine.stream import Stream

DELAYS_S = (0.06, 0.06, 0.14)  # of the echo, for a second each: some kernels wait for it to move


def rehearse(stream: Stream) -> None:
    """Spends the stream, which must have one rate, and take a second at a time."""
    rate_hz, random = stream.rate_hz, np.random.default_rng(0)
    for delay_s in DELAYS_S:
        played = stream.play(0.1 * random.standard_normal((stream.speakers, rate_hz), np.float32))
        echo = np.roll(played.mean(axis=0), round(delay_s * rate_hz))
        stream.cancel(np.tile(echo, (stream.mics, 1)), played)
