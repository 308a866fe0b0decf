"""Lag tracks, which are matches that keep one lag but for drift, and the best path through them."""

from math import log2

import numpy as np

from aecfx.offline.decimation import RATE_HZ
from aecfx.offline.matching import Matches
from aecfx.offline.response import LARGEST_DRIFT, SignalPair, drift_of

WOBBLE = 0.0015 * RATE_HZ  # frames by which the highest peak of one room moves with the sound
CHANCE_STRENGTH = 8.0  # the best of the few lags around a known one
SURE_STRENGTH = 16.0  # they reach so much once in a thousand
MOST_WEIGHT = 40.0  # of one match, so that no single piece proves anything
LEAST_WEIGHT = 20.0  # of a track
ENOUGH_MATCHES = 24
PHRASE_GAP_S, TURN_GAP_S = 2.0, 120.0  # within a track, before and after the drift is known
DRIFT_ERROR = 20e-6
FAR_LAG = 10 * RATE_HZ  # from another: longer than any player's buffer, or any round trip

JUMP_COST = 45.0  # more than any one match weighs
COST_A_DOUBLING, SMALL_JUMP = 8.0, 0.02 * RATE_HZ
START_COST, OFFSET_COST = 90.0, 30.0  # of any echo; more of one outside the usual lags
USUAL_LAGS = range(-RATE_HZ // 2, RATE_HZ)
RIVALS = 4  # the best tracks so far, from which a jump may come


def lag_tracks_of(pair: SignalPair, matches: Matches) -> tuple[list[Matches], float]:
    """The lag tracks, and the drift in frames for each frame that they were linked with."""
    drift = drift_of(pair, link(matches, 0.0, LARGEST_DRIFT, PHRASE_GAP_S))
    return _without_repetitions(link(matches, drift, DRIFT_ERROR, TURN_GAP_S)), drift


def _without_repetitions(tracks: list[Matches]) -> list[Matches]:
    """Leave out each track that lies amid a likelier one, at a far lag.

    A delay that jumps so far does not come back. Such a track is a passage that is heard twice.
    """
    kept: dict[int, Matches] = {}  # by the track's place, its matches that chance cannot give
    is_unusual = [int(np.median(track["lag"])) not in USUAL_LAGS for track in tracks]
    for index in np.argsort(is_unusual, kind="stable").tolist():
        ats, lag = sure(tracks[index])["at"], np.median(tracks[index]["lag"])
        if not any(
            abs(lag - one["lag"][len(one) // 2]) > FAR_LAG
            and np.mean((one["at"][0] < ats) & (ats < one["at"][-1])) > 1 / 2
            for one in kept.values()
            if len(one) >= ENOUGH_MATCHES
        ):
            kept[index] = tracks[index][weights(tracks[index]) == MOST_WEIGHT]
    return [tracks[index] for index in sorted(kept)]


def weights(matches: Matches) -> np.ndarray:
    """What each match counts for."""
    return np.minimum(matches["strength"] - CHANCE_STRENGTH, MOST_WEIGHT)


def link(matches: Matches, drift: float, drift_error: float, gap_s: float) -> list[Matches]:
    """The tracks that lead somewhere, the heaviest first. Drifts are in frames for each frame."""
    ends: dict[int, tuple[int, float]] = {}  # of the open tracks: when, and the lag less the drift
    numbers = np.zeros(len(matches), int)
    for index, (at, lag) in enumerate(matches[["at", "lag"]].tolist()):
        lag -= drift * at
        ends = {number: end for number, end in ends.items() if at - end[0] < gap_s * RATE_HZ}
        near = [
            number
            for number, (last_at, last_lag) in ends.items()
            if abs(lag - last_lag) < WOBBLE + drift_error * (at - last_at)
        ]
        numbers[index] = number = min(near, default=index)  # the oldest, so that twins die out
        last_at, last_lag = ends.get(number, (None, lag))
        if last_at == at:  # a weaker match of the same piece
            numbers[index] = -1
        else:
            ends[number] = at, (lag + last_lag) / 2
    order = np.argsort(numbers, kind="stable")[np.count_nonzero(numbers < 0) :]
    tracks = np.split(matches[order], np.flatnonzero(np.diff(numbers[order])) + 1)
    leading = [track for track in tracks if weights(track[track["leads"]]).sum() > LEAST_WEIGHT]
    return sorted(leading, key=lambda track: -weights(track).sum())


def sure(matches: Matches) -> Matches:
    """Those that mean something one by one, if there are any."""
    is_sure = matches["strength"] > SURE_STRENGTH
    return matches[is_sure] if is_sure.any() else matches


def strongest(matches: Matches) -> Matches:
    """Enough of them to show the room."""
    return matches[np.sort(np.argsort(-matches["strength"])[:ENOUGH_MATCHES])]


def steady_lags(track: Matches, drift: float) -> np.ndarray:
    """The track's lags without their wobble."""
    return np.median(track["lag"] - drift * track["at"]) + drift * track["at"]


def exchanged(track: Matches) -> Matches:
    """The same matches, as the reference sees them."""
    other = track.copy()
    other["at"], other["lag"] = track["at"] - track["lag"], -track["lag"]
    return other


def best_path(tracks: list[Matches]) -> list[Matches]:
    """One path for the whole recording, with a cost for each jump (Viterbi).

    It is given as runs of matches in the order of time. Each run is of one track.
    """
    if not tracks:
        return []
    matches = np.concatenate(tracks)
    numbers = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
    order = np.argsort(matches["at"], kind="stable")
    matches, numbers = matches[order], numbers[order]
    scores, before = np.zeros(len(matches)), np.full(len(matches), -1)
    last: dict[int, int] = {}  # of each track, its latest match
    rivals: list[int] = []
    gains, lags = weights(matches).tolist(), matches["lag"].tolist()
    for piece in np.split(np.arange(len(matches)), np.flatnonzero(np.diff(matches["at"])) + 1):
        for index in piece:
            ways = [(-START_COST - OFFSET_COST * (lags[index] not in USUAL_LAGS), -1)]
            ways += [(scores[one] - _jump_cost(lags[index] - lags[one]), one) for one in rivals]
            if (own := last.get(numbers[index])) is not None:
                ways.append((scores[own], own))
            score, before[index] = max(ways)
            scores[index], last[numbers[index]] = score + gains[index], index
        rivals = sorted({last[numbers[one]] for one in (*rivals, *piece)}, key=lambda i: -scores[i])
        del rivals[RIVALS:]
    taken, index = [], int(scores.argmax()) if scores.max() > 0 else -1
    while index >= 0:
        taken.append(index)
        index = before[index]
    taken.reverse()
    return np.split(matches[taken], np.flatnonzero(np.diff(numbers[taken])) + 1) if taken else []


def _jump_cost(frames: int) -> float:
    return JUMP_COST + COST_A_DOUBLING * log2(1 + abs(frames) / SMALL_JUMP)
