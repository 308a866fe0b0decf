"""Tells a reference that was lost from one that had nothing to record.

A recorder may leave silence out, or write zeros for it, so a sound in such a gap is often a talker.
The room tells whether it is echo: each way through it leaves a fine ripple of its own on the
spectrum, whoever speaks. A weaker sign is a reference that stops or starts in mid-sound, while the
microphone's sound goes on across that edge.
"""

from collections.abc import Iterator
from itertools import starmap

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from aecfx.dsp.response import SIZE
from aecfx.offline.decimation import PIECE, PIECE_S, RATE_HZ, SILENT_POWER, DecimatedSignal, Signal
from aecfx.offline.delay_map import Kind, Stretch
from aecfx.offline.matching import Matches
from aecfx.offline.response import WINDOW, SignalPair
from aecfx.offline.spans import flagged

EDGE_S = 0.3  # so much sound is examined at each edge of a gap
RINGING_S = 0.2  # after a gap's start, the last echo has died away
SOUNDING_SHARE = 0.01  # of the usual power
NOISE_QUANTILE, OVER_NOISE = 0.05, 2.0  # of the pieces' powers. Steady noise has a ripple too
LEAST_ZEROS_S, FEW_SILENCES = 2.0, 2

RIPPLE_BINS = slice(100, 1800)  # 200 to 3500 Hz
DETRENDING = np.eye(17)[8] - 1 / 17  # takes out the mean over 33 Hz, and so a voice's harmonics
LEAST_PIECES, PART_PIECES, MOST_PARTS, ECHO_PIECES = 4, 12, 20, 192
KNOWN_RIPPLE = 0.3  # two halves of the echo must correlate so well, or the room is unknown
# A gap's correlation with the echo, as a share of theirs. A value in between decides nothing.
OTHER_SHARE, SAME_SHARE = 0.15, 0.45


def with_losses(
    pair: SignalPair, stretches: list[Stretch], echo: Matches, usual_powers: tuple[float, float]
) -> tuple[Stretch, ...]:
    """Mark the stretches in which the reference was lost.

    `usual_powers` are those of the microphone and the reference in the echo's matches.
    """
    least_mic, least_reference = (SOUNDING_SHARE * usual for usual in usual_powers)
    over_noise = max(least_mic, OVER_NOISE * float(np.quantile(pair.mic.powers, NOISE_QUANTILE)))
    silences_s = flagged(pair.reference.powers < SILENT_POWER, PIECE_S)
    silences_s = [(a, b) for a, b in silences_s if b - a >= LEAST_ZEROS_S]

    def goes_on(heard_s: float, played_s: float) -> bool:
        return (
            _power(pair.mic, heard_s) > least_mic
            and _power(pair.reference, played_s) > least_reference
        )

    marked = []
    for index, gap in enumerate(stretches):
        before, after = stretches[max(index - 1, 0)], stretches[min(index + 1, len(stretches) - 1)]
        middle_s = (gap.start_s + gap.end_s) / 2 - gap.lag_s
        zeros_s = [one for one in silences_s if one[0] < middle_s < one[1]]
        is_suspect = is_likely = False
        if gap.kind is Kind.NO_REFERENCE:
            is_suspect, is_likely = True, any(starmap(goes_on, _edges_s(before, gap, after)))
        elif gap.kind is Kind.NO_ECHO and zeros_s:
            ((start_s, end_s),) = zeros_s
            edges = (
                goes_on(start_s + gap.lag_s, start_s - PIECE_S - EDGE_S / 2),
                goes_on(end_s + gap.lag_s - EDGE_S, end_s + PIECE_S - EDGE_S / 2),
            )
            # A reference that often falls silent does so whenever the far end does.
            is_unusual = len(silences_s) <= FEW_SILENCES
            is_suspect, is_likely = is_unusual or any(edges), is_unusual and all(edges)
        is_echo = is_suspect and _has_the_echos_room(pair.mic, gap, echo, over_noise)
        is_lost = is_likely if is_echo is None else is_echo
        marked.append(gap._replace(kind=Kind.LOST_REFERENCE) if is_lost else gap)
    return tuple(marked)


def _edges_s(before: Stretch, gap: Stretch, after: Stretch) -> Iterator[tuple[float, float]]:
    """For each side that has echo: where to examine the microphone, and the reference."""
    if before.kind is Kind.ECHO and gap.end_s - gap.start_s >= RINGING_S + EDGE_S:
        yield gap.start_s + RINGING_S, gap.start_s - before.lag_at_s(gap.start_s) - EDGE_S
    if after.kind is Kind.ECHO:
        yield gap.end_s - EDGE_S, gap.end_s - after.lag_s


def _has_the_echos_room(
    mic: DecimatedSignal, gap: Stretch, echo: Matches, least_power: float
) -> bool | None:
    """Whether any part of the gap's sound came the echo's way. None if that cannot be told."""
    first, last = (round(at_s / PIECE_S) for at_s in (gap.start_s, gap.end_s))
    sounding = PIECE * (first + np.flatnonzero(mic.powers[first:last] > least_power))
    near = echo[np.argsort(abs(echo["at"] - PIECE * first))[:ECHO_PIECES]]
    nearest = np.sort(near["at"][near["strength"] >= np.median(near["strength"])])  # free of talk
    if min(len(sounding), len(nearest) // 2) < LEAST_PIECES:
        return None
    halves = [_ripple(mic, half) for half in np.array_split(nearest, 2)]
    if (own := halves[0] @ halves[1]) < KNOWN_RIPPLE:
        return None
    parts = np.array_split(sounding, max(len(sounding) // PART_PIECES, 1))
    ripples = (_ripple(mic, part) for part in parts[:: len(parts) // MOST_PARTS + 1])
    share = max(float(ripple @ half) for ripple in ripples for half in halves) / own
    return None if OTHER_SHARE < share < SAME_SHARE else bool(share >= SAME_SHARE)


def _ripple(mic: DecimatedSignal, ats: NDArray[np.int64]) -> Signal:
    """The fine structure of the mean log spectrum around these pieces, at unit length."""
    frames = np.array([mic.plain.read(at - PIECE // 2, SIZE) for at in ats])
    levels = np.log(abs(fft.rfft(frames * WINDOW))[:, RIPPLE_BINS] + 1e-9).mean(axis=0)
    levels = np.convolve(levels, DETRENDING, "valid")
    return levels / (np.linalg.norm(levels) + 1e-30)


def _power(signal: DecimatedSignal, start_s: float) -> float:
    """Of an edge, as far as that lies after the recording's start."""
    start, end = (round(max(at_s, 0) * RATE_HZ) for at_s in (start_s, start_s + EDGE_S))
    return float(signal.plain.read(start, end - start + 1).var())
