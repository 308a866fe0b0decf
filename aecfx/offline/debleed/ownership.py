"""For each sound that two tracks share, which of them is the talker's own.

Neither the lag nor the level tells that by itself, because each track has a delay and a gain of its
own, and both may change. But of two sounds near in time, the one that is both earlier and louder on
a track is nearer to its microphone. A delay that steps or a gain that is turned can only make these
two cues disagree, and then they have no vote. Two more cues serve where only one track hears the
other. Bleed has more of the room in it, so it rises and falls less steeply than the voice on its
own track. And a track whose loud sounds the other one lacks is not the source of what they share.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from aecfx.offline.decimation import PIECE, PIECE_S, RATE_HZ, DecimatedSignal
from aecfx.offline.lag_tracks import SURE_STRENGTH, best_path, exchanged, lag_tracks_of
from aecfx.offline.matching import MATCH, Matches, gather
from aecfx.offline.response import SignalPair
from aecfx.offline.spans import Flags, Spans, merged, widened

FRAME, RISE_FRAMES = 256, 2  # a rise is measured over two half frames, or 32 ms
WINDOW = np.hanning(FRAME).astype(np.float32)
BINS = slice(5, 117)  # 150 to 3650 Hz, which the decimation leaves as they were
BATCH = 256  # matches at a time
NOISE_PIECES, NOISE_QUANTILE = 512, 0.05
# A cell counts from 7 dB over the noise and 35 dB under the piece's peak, and fully from 17 and 15.
OVER_NOISE_DB, UNDER_PEAK_DB, STEEP_DB = (7, 17), (-35, -15), 6.0
LONGEST_DELAY_S = 1.5  # from one talker's lag to another's: there and back over a call
NEIGHBOURS = 240  # matches on either side, or a minute of talk
SAME_LAG, SAME_LEVEL_DB = 2, 2.0  # in frames, and the width of one talker's levels
OTHER_LEVEL_DB = (2, 8)  # a difference begins to count, and counts fully
ONE_CHANGE_VOTE, ONE_CHANGE_KIN = 0.15, 0.25  # the weights between sounds that do not take turns
SAME_LAG_KIN = 0.1  # the least between sounds at one lag: an automatic gain scatters their levels
PRIOR_COUNT = 2.0  # of neighbours that abstain, so that one or two prove little
# So much of each cue weighs as much as the unanimous vote of all neighbours.
DRYNESS_DB, LEVEL_DB = 0.6, 80.0
# A piece is unshared if it is loud, and the other track is that much quieter than where they match.
LOUD_SHARE, UNHEARD_SHARE, UNSHARED_VOTE = 0.25, 0.03, 0.3
SURE_SCORE, SHORTEST_DOUBT_S = 0.1, 0.7  # a shorter doubt is two people who talk at once
TALKS_ON_S = 0.45  # around a piece that is won: a louder talker takes the pieces of an overlap
SAME_CORRELATION = 0.95  # a lossy copy stays over it, and no second microphone does
COMPARED_MATCHES = 64

Values = NDArray[np.float64]  # one for each match
Pair = tuple[int, int]  # the numbers of two tracks


class SharedSounds(NamedTuple):
    """The pieces of one track that match another track."""

    matches: Matches
    drift: float  # by which the lag grows, in frames for each frame
    levels_db: Values  # of each piece on this track, over its level on the other
    scores: Values  # positive if the sound is this track's own, and negative if it is the other's
    is_copy: bool = False  # the two tracks are one recording

    def exchanged(self) -> "SharedSounds":
        """As the other track sees them."""
        matches = exchanged(self.matches)
        order, drift = np.argsort(matches["at"], kind="stable"), 1 / (1 + self.drift) - 1
        return SharedSounds(
            matches[order], drift, -self.levels_db[order], -self.scores[order], self.is_copy
        )

    def only(self, kept: Flags) -> "SharedSounds":
        return self._replace(
            matches=self.matches[kept], levels_db=self.levels_db[kept], scores=self.scores[kept]
        )


def shared_sounds(pair: SignalPair) -> SharedSounds | None:
    """None if two tracks have no sound in common."""
    matches, drift = _matches(pair, 0)
    if len(matches) and np.ptp(lags := _without_drift(matches, drift)) > LONGEST_DELAY_S * RATE_HZ:
        # A passage that is repeated matches in two places. Now that the usual lag is known, the
        # search can try that one first.
        matches, drift = _matches(pair, round(np.median(lags)))
    if not len(matches):
        return None
    noises = [_noise(signal) for signal in pair]
    batches = np.split(matches, range(BATCH, len(matches), BATCH))
    levels_db, dryness_db = np.hstack([_cues(pair, batch, noises) for batch in batches])
    own, others = _unshared(pair, matches), _unshared(pair.exchanged(), exchanged(matches))
    evidence = dryness_db.clip(-2, 2) / DRYNESS_DB + levels_db / LEVEL_DB
    evidence += UNSHARED_VOTE * (others - own) / (others + own + 2 * PRIOR_COUNT)
    scores = _scores(_without_drift(matches, drift), levels_db, evidence)
    return SharedSounds(matches, drift, levels_db, scores, _is_copy(pair, matches))


def _matches(pair: SignalPair, first_lag: int) -> tuple[Matches, float]:
    """The best match of each piece, if it is sure and near the best path; and the drift."""
    tracks, drift = lag_tracks_of(pair, gather(*pair, first_lag))
    if not (runs := best_path(tracks)):
        return np.zeros(0, MATCH), drift
    matches, path = np.sort(np.concatenate(tracks), order="at"), np.concatenate(runs)
    later = np.searchsorted(path["at"], matches["at"])
    beside = path["lag"].take([later - 1, later], mode="clip")
    is_near = abs(matches["lag"] - beside).min(axis=0) < LONGEST_DELAY_S * RATE_HZ
    return matches[is_near & matches["leads"] & (matches["strength"] > SURE_STRENGTH)], drift


def _without_drift(matches: Matches, drift: float) -> Values:
    return matches["lag"] - drift * matches["at"]


class Ownership:
    """Whose each shared sound is: the track's that wins it against all others that have it."""

    def __init__(self, shared: Mapping[Pair, SharedSounds], pieces: Sequence[int]) -> None:
        has_lost = [np.zeros(count + 1, bool) for count in pieces]
        for (track, _), sounds in shared.items():
            lost = sounds.matches["at"][sounds.scores < -SURE_SCORE]
            has_lost[track][_piece(lost, pieces[track])] = True
        # For each track and each other one, the sounds that it hears of that one's owner.
        self.heard: dict[Pair, SharedSounds] = {}
        won, doubtful = ([list[int]() for _ in pieces] for _ in range(2))
        for (track, source), sounds in shared.items():
            at, at_source = sounds.matches["at"], sounds.matches["at"] - sounds.matches["lag"]
            may_own = ~has_lost[source][_piece(at_source, pieces[source])]
            is_theirs = may_own & (sounds.scores < -SURE_SCORE)
            if is_theirs.sum() > 1:  # one piece alone can match by chance
                self.heard[track, source] = sounds.only(is_theirs)
                won[source] += at_source[is_theirs].tolist()
            is_open = may_own & ~has_lost[track][_piece(at, pieces[track])]
            doubtful[track] += at[is_open & (abs(sounds.scores) <= SURE_SCORE)].tolist()
        # For each track, on its own clock: where it wins its sounds, or its owner may talk on.
        self.won_s = [widened(_spans_s(own), TALKS_ON_S, TALKS_ON_S) for own in won]
        # Likewise, where it cannot be told whether a sound is its own.
        self.doubt_s = [
            [(a, b) for a, b in merged(_spans_s(own), PIECE_S) if b - a > SHORTEST_DOUBT_S]
            for own in doubtful
        ]


def _spans_s(starts: Sequence[int]) -> Spans:
    return merged((start / RATE_HZ, start / RATE_HZ + PIECE_S) for start in starts)


def _piece(frames: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    return np.rint(frames / PIECE).astype(int).clip(0, count)


def piece_powers(signal: DecimatedSignal, starts: NDArray[np.int64]) -> NDArray[np.float32]:
    """The spectrogram of each piece, from one frame before it: (pieces, frames, bins)."""
    pieces = np.array([signal.plain.read(at - FRAME, PIECE + 3 * FRAME // 2) for at in starts])
    spectra = fft.rfft(sliding_window_view(pieces, FRAME, axis=1)[:, :: FRAME // 2] * WINDOW)
    return spectra.real[..., BINS] ** 2 + spectra.imag[..., BINS] ** 2


def _noise(signal: DecimatedSignal) -> NDArray[np.float32]:
    starts = PIECE * np.arange(0, len(signal.powers), len(signal.powers) // NOISE_PIECES + 1)
    return np.quantile(piece_powers(signal, starts).mean(axis=1), NOISE_QUANTILE, axis=0) + 1e-12


def _cues(pair: SignalPair, matches: Matches, noises: Sequence[NDArray[np.float32]]) -> Values:
    """By how much each piece is louder on the first track, and by how much it is drier there.

    The second is the covariance of the level difference with the sound's rise and fall.
    """
    starts = matches["at"], matches["at"] - matches["lag"]
    first, second = (
        10 * np.log10(piece_powers(signal, own) / noise + 1, dtype=np.float32)
        for signal, own, noise in zip(pair, starts, noises, strict=True)
    )
    weights = _ramp(np.minimum(first, second), *OVER_NOISE_DB)[:, RISE_FRAMES:]
    first, second = first + 10 * np.log10(noises[0]), second + 10 * np.log10(noises[1])
    both, difference = (first + second) / 2, (first - second)[:, RISE_FRAMES:]
    rise = np.clip((both[:, RISE_FRAMES:] - both[:, :-RISE_FRAMES]) / STEEP_DB, -1, 1)
    under_peak = both[:, RISE_FRAMES:] - both[:, RISE_FRAMES:].max(axis=(1, 2), keepdims=True)
    weights = (weights + 1e-3) * _ramp(under_peak, *UNDER_PEAK_DB) + 1e-9

    def mean(values: Values, own: Values, axis: int | tuple[int, int] = (1, 2)) -> Values:
        return np.average(values, axis, own, keepdims=True)

    level = mean(difference, weights * (1.001 + rise))  # the direct sound is strongest as it rises
    dryness = mean((difference - mean(difference, weights, 1)) * rise, weights)
    return np.array([level.ravel(), dryness.ravel()], float)


def _unshared(pair: SignalPair, matches: Matches) -> int:
    """How many loud pieces of the first track the second one lacks."""
    matches, own = np.sort(matches, order="at"), pair.mic.powers
    other, ats = ndimage.maximum_filter1d(pair.reference.powers, 3), PIECE * np.arange(len(own))
    sources = ats - np.interp(ats, matches["at"], matches["lag"])
    heard, matched = other[_piece(sources, len(other) - 1)], _piece(matches["at"], len(own) - 1)
    loudness, heard = (powers / (np.median(powers[matched]) + 1e-30) for powers in (own, heard))
    is_unshared = (loudness > LOUD_SHARE) & (heard < UNHEARD_SHARE * loudness)
    is_unshared[matched] = False
    return int(np.sum(is_unshared & (sources >= 0) & (sources < pair.reference.frames)))


class _Neighbours:
    """How each match of a batch compares with the matches around it: (batch, neighbours)."""

    def __init__(self, lags: Values, levels_db: Values, start: int) -> None:
        self.own = own = np.arange(start, min(start + BATCH, len(lags)))
        self.near = near = np.arange(
            max(start - NEIGHBOURS, 0), min(own[-1] + NEIGHBOURS, len(lags))
        )
        self.nearness = np.maximum(1 - abs(own[:, None] - near) / NEIGHBOURS, 0) ** 2
        self.sooner, self.louder_db = (
            lags[near] - lags[own, None],
            levels_db[own, None] - levels_db[near],
        )
        self.same_lag = abs(self.sooner) <= SAME_LAG
        self.same_level = np.exp(-0.5 * (self.louder_db / SAME_LEVEL_DB) ** 2)


def _scores(lags: Values, levels_db: Values, evidence: Values) -> Values:
    """Add the neighbours' votes to the evidence, and average it over one talker's matches."""

    def batches() -> Iterator[_Neighbours]:
        return (_Neighbours(lags, levels_db, start) for start in range(0, len(lags), BATCH))

    first, last = np.zeros((2, len(lags)), int)  # of the matches that are like each one
    for one in batches():
        alike = np.where(one.same_lag & (one.same_level > 0.5), one.near, one.own[:, None])
        first[one.own], last[one.own] = alike.min(axis=1), alike.max(axis=1)

    def take_turns(one: _Neighbours) -> Flags:
        """Two talkers do. What changes once and for all is more likely a delay or a gain."""
        return (first[one.own, None] < last[one.near]) & (first[one.near] < last[one.own, None])

    for one in batches():
        agree = ~one.same_lag & (one.sooner * one.louder_db > 0)
        votes = agree * np.sign(one.louder_db) * _ramp(abs(one.louder_db), *OTHER_LEVEL_DB)
        votes *= np.where(take_turns(one), 1, ONE_CHANGE_VOTE)
        evidence[one.own] += _weighted_mean(votes, one.nearness * abs(votes))
    scores = []
    for one in batches():
        # A talker keeps the lag when a gain is turned, and the level when a delay steps.
        changed = ONE_CHANGE_KIN * ~take_turns(one) * np.maximum(one.same_lag, one.same_level)
        kinship = np.maximum(one.same_lag * np.maximum(one.same_level, SAME_LAG_KIN), changed)
        scores.append(_weighted_mean(evidence[one.near], one.nearness * kinship))
    return np.concatenate(scores)


def _weighted_mean(values: Values, weights: Values) -> Values:
    return np.sum(weights * values, axis=1) / (weights.sum(axis=1) + PRIOR_COUNT)


def _ramp(values: NDArray[np.floating], low: float, high: float) -> NDArray[np.floating]:
    return np.clip((values - low) / (high - low), 0, 1)


def _is_copy(pair: SignalPair, matches: Matches) -> bool:
    """Whether the waveforms are the same at one lag, throughout the first track."""
    lag, step = int(np.median(matches["lag"])), len(pair.mic.powers) // COMPARED_MATCHES + 1
    starts = np.arange(max(lag, 0), min(pair.mic.frames, pair.reference.frames + lag), step * PIECE)
    first, second = (
        np.concatenate([np.zeros(2), *(np.diff(signal.plain.read(int(at), PIECE)) for at in own)])
        for signal, own in zip(pair, (starts, starts - lag), strict=True)
    )
    return bool(
        abs(first @ second) > SAME_CORRELATION * np.sqrt((first @ first) * (second @ second))
    )
