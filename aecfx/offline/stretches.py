"""What each stretch between the jumps holds: echo, returned talk, no echo or no reference."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aecfx.offline.decimation import PIECE, PIECE_S, Signal
from aecfx.offline.delay_map import Kind, Stretch
from aecfx.offline.lost_reference import with_losses
from aecfx.offline.matching import Matches
from aecfx.offline.response import SignalPair

KINDS = [Kind.ECHO, Kind.NO_ECHO, Kind.RETURNED_TALK]
LEAST_PAUSE, MARGIN = 8, 2  # pieces: between matches, for no echo; around them
UNHEARD_PAUSE_SHARE = 0.25  # of such a pause's playback. In the rest a talker may hide that

SOUND_SHARE, LOUD_QUANTILE = 0.01, 0.95  # of the reference's loud matches
ACTIVE_SHARE = 0.05  # of the median power in the matches
UNHEARD_SHARE = 0.03  # of the echo that the gain leads one to expect
OWN_FACTOR = 4.0  # over it


def stretches_of(
    pair: SignalPair, straight: tuple[Stretch, ...], echo: list[Matches], returned: list[Matches]
) -> tuple[Stretch, ...]:
    """`echo` and `returned` are the runs of both paths, as this microphone sees them."""
    kinds = _kinds(pair, echo, returned)
    changes_s = PIECE_S * (np.flatnonzero(np.diff(kinds)) + 1)
    stretches: list[Stretch] = []
    for whole in straight:
        # The reference's two ends, on the microphone's clock.
        ends_s = [s + whole.lag_at_s(s + whole.lag_s) for s in (0, pair.reference.duration_s)]
        cuts_s = [at_s for at_s in (*changes_s, *ends_s) if whole.start_s < at_s < whole.end_s]
        first = len(stretches)
        for start_s, end_s in pairwise([whole.start_s, *sorted(cuts_s), whole.end_s]):
            middle_s = (start_s + end_s) / 2
            kind = KINDS[kinds[min(int(middle_s / PIECE_S), len(kinds) - 1)]]
            if whole.kind is Kind.NO_REFERENCE or not ends_s[0] < middle_s < ends_s[1]:
                kind = Kind.NO_REFERENCE
            if len(stretches) > first and stretches[-1].kind is kind:
                start_s = stretches.pop().start_s
            stretches.append(whole.part(float(start_s), float(end_s), kind))
    if not echo:
        return tuple(stretches)
    path = np.concatenate(echo)
    return with_losses(pair, stretches, path, usual_powers(pair, path))


def _pieces(tracks: list[Matches], count: int) -> np.ndarray:
    """Whether each piece has a match."""
    ats = np.concatenate([np.zeros(0), *(track["at"] for track in tracks)])
    return np.isin(np.arange(count), np.rint(ats / PIECE))


def _kinds(pair: SignalPair, runs: list[Matches], returned_runs: list[Matches]) -> np.ndarray:
    """For each piece, a place in `KINDS`."""
    echo, returned = (_pieces(one, len(pair.mic.powers)) for one in (runs, returned_runs))
    kinds = np.full(len(echo), KINDS.index(Kind.ECHO if runs else Kind.NO_ECHO))
    if runs:
        path = np.concatenate(runs)
        levels = PieceLevels(pair, path, PIECE * np.flatnonzero(echo), 0, len(echo) * PIECE)
        for last, next_ in pairwise([-MARGIN - 1, *np.flatnonzero(echo), len(echo) + MARGIN]):
            pause = slice(last + 1 + MARGIN, next_ - MARGIN)
            is_unheard = (
                levels.unheard[pause].sum() >= UNHEARD_PAUSE_SHARE * levels.playing[pause].sum()
            )
            if next_ - last > LEAST_PAUSE and is_unheard:
                kinds[pause] = KINDS.index(Kind.NO_ECHO)
    is_returned = _widened(returned & ~echo, MARGIN) & ~echo & (returned | ~_widened(echo, 1))
    kinds[is_returned] = KINDS.index(Kind.RETURNED_TALK)
    return kinds


def _widened(flags: np.ndarray, pieces: int) -> np.ndarray:
    return np.convolve(flags, np.ones(2 * pieces + 1))[pieces:-pieces] > 0


class PieceLevels:
    """What the levels say of the pieces that match nothing, given the gain of those that do.

    `ats` are the pieces of the microphone between two frames. The rest has a flag for each.
    """

    def __init__(
        self, pair: SignalPair, track: Matches, matched_ats: np.ndarray, start: int, end: int
    ) -> None:
        mic, reference = (signal.powers for signal in pair)
        usual_mic, usual_reference = usual_powers(pair, track)
        pieces = np.arange(max(start // PIECE, 0), min(end // PIECE + 1, len(mic)))
        self.ats = pieces * PIECE
        sources = self.ats - np.interp(self.ats, track["at"], track["lag"])
        # In shares of the usual. A piece's source lies across two, and rings on from a third.
        heard = mic[pieces] / usual_mic
        played = [
            _at(reference, sources + by) / usual_reference for by in (-PIECE, -PIECE / 2, PIECE / 2)
        ]
        least, most = np.minimum(*played[1:]), np.max(played, axis=0)
        is_unmatched = ~np.isin(pieces, np.rint(matched_ats / PIECE))
        self.playing: NDArray[np.bool_] = least > ACTIVE_SHARE
        # A muted microphone hears no loudspeaker either.
        self.unheard = self.playing & (heard > 0) & (heard < UNHEARD_SHARE * least)
        is_unmatched &= (sources >= 0) & (sources < pair.reference.frames - PIECE)
        self.own = is_unmatched & (heard > np.maximum(ACTIVE_SHARE, OWN_FACTOR * most))


def usual_powers(pair: SignalPair, track: Matches) -> tuple[float, float]:
    """Of the microphone and the reference, where they match. Faint noise can match too."""
    mic = _at(pair.mic.powers, track["at"])
    reference = _at(pair.reference.powers, track["at"] - track["lag"])
    is_sound = reference >= SOUND_SHARE * np.quantile(reference, LOUD_QUANTILE)
    return float(np.median(mic[is_sound])) + 1e-30, float(np.median(reference[is_sound])) + 1e-30


def _at(powers: Signal, frames: np.ndarray) -> Signal:
    pieces = np.rint(frames / PIECE).astype(int)
    return powers.take(pieces, mode="clip") * ((pieces >= 0) & (pieces < len(powers)))
