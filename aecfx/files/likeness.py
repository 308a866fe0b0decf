"""How a microphone relates to its reference, from one cross-correlation of an excerpt."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aecfx.files.track import Reader, Track

RATE_HZ = 4_000  # speech has most of its energy under 2 kHz
EXCERPT_S = 30
ENOUGH_SOUND_S = 15  # of the reference, to end the excerpt
AUDIBLE_PEAK = 1e-3
CLEAR_PEAK = 12.0  # in standard deviations; unrelated speech reaches 10
TAIL_FROM_S, TAIL_TO_S = 0.002, 0.03  # early reflections, either side of the direct sound
SAME_CORRELATION = 0.995  # lossy coding stays over it; no room does


@dataclass(frozen=True)
class Likeness:
    related: bool
    same: bool  # the same audio at the same time
    lag_s: float  # of the microphone; negative when it leads
    tail_db: float  # energy just after the peak over that just before; a room only adds after it


def likeness(mic: Track, reference: Track) -> Likeness:
    heard, played = _excerpts(mic, reference)
    size = 1 << (2 * len(heard)).bit_length()
    cross = np.fft.rfft(heard, size) * np.fft.rfft(played, size).conj()
    # Phase transform: every frequency counts alike, which leaves the shape of the room's response.
    tiny = np.finfo(float).tiny
    power = np.fft.fftshift(np.fft.irfft(cross / (np.abs(cross) + tiny), size)) ** 2
    peak = int(power.argmax())
    offsets = np.arange(round(TAIL_FROM_S * RATE_HZ), round(TAIL_TO_S * RATE_HZ))
    after, before = (
        power.take(peak + side * offsets, mode="wrap").sum() + tiny for side in (1, -1)
    )
    return Likeness(
        related=bool(power[peak] * len(heard) > CLEAR_PEAK**2),
        same=bool(
            (heard @ played) ** 2 > SAME_CORRELATION**2 * (heard @ heard) * (played @ played)
        ),
        lag_s=(peak - size // 2) / RATE_HZ,
        tail_db=float(10 * (np.log10(after) - np.log10(before))),
    )


def _excerpts(*tracks: Track) -> list[NDArray[np.float64]]:
    """Each track's loudest channel, over the first stretch in which the last track has sound."""
    readers = [Reader(iter(Track(one.sources, one.picks, RATE_HZ)), one.channels) for one in tracks]
    seconds: deque[list[NDArray[np.float32]]] = deque(maxlen=EXCERPT_S)
    sound_s = 0
    while len(seconds) < EXCERPT_S or sound_s < ENOUGH_SOUND_S:
        seconds.append([reader.read(RATE_HZ) for reader in readers])
        sound_s += np.abs(seconds[-1][-1]).max() > AUDIBLE_PEAK
        if not any(reader.available(1) for reader in readers):
            break
    excerpts = [
        np.concatenate(pieces, axis=1, dtype=float) for pieces in zip(*seconds, strict=True)
    ]
    return [excerpt[excerpt.var(axis=1).argmax()] for excerpt in excerpts]
