"""Which side of a lag track is the copy: the microphone (echo) or the reference (returned talk).

A loudspeaker plays all of the reference. So a sound is the talker's if it skips the far end's
turns. Without that proof it is echo wherever a stream would take it for echo. At any other lag it
is echo if the microphone holds more than the reference does: a room, or a voice of its own.

A delay can jump, but the way through the room stays. So all tracks of one path are judged as one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aecfx.dsp.response import DIRECT, Response
from aecfx.offline.decimation import PIECE, RATE_HZ
from aecfx.offline.lag_tracks import FAR_LAG, WOBBLE, steady_lags, strongest, sure, weights
from aecfx.offline.matching import Matches
from aecfx.offline.response import SignalPair, gain_spreads_db
from aecfx.offline.stretches import PieceLevels

STREAM_LAGS = range(RATE_HZ // 2000, RATE_HZ)  # at which a stream finds an echo
ROOM_DB = 3.0  # by which one side is more reverberant, before that tells
DRIER_DB, PLAIN_COPY_DB = 6.0, -12.0  # between the tails of two paths; a tail that no room leaves
SAME_PATH, OTHER_PATH = 0.6, 0.42  # as the correlation of two paths; in between, nobody knows
SURE_WEIGHT, LEAST_RETURNED_WEIGHT = 150.0, 60.0  # of a track that others follow; of any talk
TURN_PIECES, LONG_PIECES, LEAST_OWN = 6, 16, 3
MOST_PIECES, LEAST_SPREAD_DB = 64, 1.0  # over which the gain is compared
NEARBY = 10 * RATE_HZ
LASTING_PIECES = 100  # of a path that is no passage heard twice
MOST_PATHS = 8  # the heaviest, with which each track is compared


class Directions(NamedTuple):
    echo: list[Matches]
    returned: list[Matches]


class _Path:
    """The lag tracks of one way between the recordings. The first is the heaviest."""

    def __init__(self, pair: SignalPair, track: Matches, drift: float) -> None:
        self._pair, self._drift, self.tracks = pair, drift, [track]
        self._leading = sure(track[track["leads"]])
        self.is_sure = weights(track).sum() > SURE_WEIGHT
        self.lag = round(np.median(track["lag"] - drift * track["at"]))

    @cached_property
    def response(self) -> Response:
        return self._response(strongest(self._leading))

    @cached_property
    def room_db(self) -> tuple[float, float]:
        """By how much the microphone is the more reverberant side, and the tail over the peak."""
        return self.response.reverberation_db()

    @property
    def has_room(self) -> bool:
        return self.room_db[0] > ROOM_DB

    @property
    def is_mixed_in(self) -> bool:
        """Whether the reference holds the whole microphone, and more."""
        if len(self._leading) < LONG_PIECES or self.room_db[1] > PLAIN_COPY_DB:
            return False
        some = self._leading[:: len(self._leading) // MOST_PIECES + 1]
        forth_db, back_db = gain_spreads_db(self._pair, some["at"], steady_lags(some, self._drift))
        return forth_db > max(LEAST_SPREAD_DB, 2 * back_db)

    def takes_in(self, other: "_Path") -> bool:
        """Add the other's track if it is this path at another time. All dry copies look alike."""
        is_same = self.has_room and other.has_room
        is_same = is_same and self._likeness(other, self.response, other.response) > SAME_PATH
        self.tracks += other.tracks * is_same
        return is_same

    @cached_property
    def matches(self) -> Matches:
        return np.sort(np.concatenate(self.tracks), order="at")

    @cached_property
    def sure_matches(self) -> Matches:
        return np.sort(np.concatenate([*map(sure, self.tracks)]), order="at")

    @property
    def ats(self) -> np.ndarray:
        return self.sure_matches["at"]

    def leads(self, other: "_Path") -> bool:
        return self._behind(other) < -WOBBLE

    def is_reflection_of(self, other: "_Path") -> bool:
        """Or a second loudspeaker: it has the same sounds at another lag nearby."""
        is_near = other.is_sure and abs(self._behind(other)) < STREAM_LAGS.stop
        return is_near and bool(np.isin(self.ats, other.matches["at"]).mean() > 1 / 2)

    def is_stray(self, lasting: list["_Path"]) -> bool:
        """Whether it has both a lag and a room of its own, which no jump of the delay explains."""
        return not any(
            abs(self._behind(one)) < FAR_LAG
            or self._likeness(one, self.response, one.response) > OTHER_PATH
            for one in lasting
        )

    def differs_from(self, other: "_Path") -> bool:
        if self.room_db[0] < -ROOM_DB or self.room_db[1] < min(other.room_db[1], 0) - DRIER_DB:
            return True
        if len(self._leading) < 2 * TURN_PIECES or len(self.ats) < LONG_PIECES:  # it is not known
            return False
        first, last = self._leading["at"][[0, -1]]
        ats = np.unique(np.quantile(other._leading["at"].clip(first, last), [0, 0.5, 1]))
        # A path changes with time, so the two are compared where they are near each other.
        likenesses = [self._likeness(other, self._near(at), other._near(at)) for at in ats]
        return bool(np.median(likenesses) < OTHER_PATH)

    def _likeness(self, other: "_Path", mine: Response, theirs: Response) -> float:
        if self.has_room and other.has_room:
            mine, theirs = mine.reflections(), theirs.reflections()
        return mine.shift_from(theirs, DIRECT)[1]

    def _behind(self, other: "_Path") -> float:
        """By how many frames, where the two are nearest in time."""
        mine, theirs = self.sure_matches, other.sure_matches
        after = np.searchsorted(mine["at"], theirs["at"]).clip(1, len(mine) - 1)
        distances = abs(mine["at"][[after - 1, after]] - theirs["at"])
        nearest = mine[after - 1 + distances.argmin(axis=0)]
        is_close = distances.min(axis=0) <= distances.min() + RATE_HZ
        steps = nearest["lag"] - theirs["lag"] - self._drift * (nearest["at"] - theirs["at"])
        return float(np.median(steps[is_close]))

    def _near(self, at: float) -> Response:
        nearest = np.argsort(abs(self._leading["at"] - at))[:TURN_PIECES]
        return self._response(self._leading[nearest])

    def _response(self, matches: Matches) -> Response:
        return self._pair.response(matches["at"], steady_lags(matches, self._drift))


def sorted_by_direction(pair: SignalPair, tracks: list[Matches], drift: float) -> Directions:
    """The tracks come heaviest first."""
    paths = list[_Path]()
    for path in (_Path(pair, track, drift) for track in tracks):
        if not any(one.is_sure and one.takes_in(path) for one in paths[:MOST_PATHS]):
            paths.append(path)
    lasting = [one for one in paths[:MOST_PATHS] if len(one.ats) >= LASTING_PIECES]
    paths = [one for one in paths if one in lasting or not (lasting and one.is_stray(lasting))]
    matched = np.concatenate([np.zeros(0, int), *(one.ats for one in paths if one.is_sure)])
    leaders = {
        at: path
        for path in paths
        for track in path.tracks
        for at in sure(track[track["leads"]])["at"].tolist()
    }
    echo, returned = list[_Path](), list[_Path]()
    for path in paths:
        if any(path.is_reflection_of(one) and not path.leads(one) for one in echo):
            echo.append(path)
        elif any(path.is_reflection_of(one) and path.leads(one) for one in returned):
            returned.append(path)
        else:
            (returned if _is_talker(pair, path, leaders, matched) else echo).append(path)
    heard, said = ([track for one in side for track in one.tracks] for side in (echo, returned))
    # What never stands out is a side lobe of something else.
    said = [one for one in said if weights(sure(one[one["leads"]])).sum() > LEAST_RETURNED_WEIGHT]
    return Directions(heard, said)


def _is_talker(
    pair: SignalPair, path: _Path, leaders: dict[int, _Path], matched: np.ndarray
) -> bool:
    """`leaders` has the best path of each piece, and `matched` the pieces of all sure ones."""
    start, end = path.ats[0] - NEARBY, path.ats[-1] + NEARBY
    levels = PieceLevels(pair, path.sure_matches, matched, start, end)
    is_inside = (levels.ats >= path.ats[0]) & (levels.ats <= path.ats[-1])
    has_own_voice = (levels.own & (is_inside | (not path.has_room))).sum() >= LEAST_OWN
    # A loudspeaker can be muted for a while, so with a room, silence alone proves less.
    is_skipped = levels.unheard & (not (path.has_room and has_own_voice))
    lags = np.pad(path.sure_matches["lag"], 1, "edge")
    is_steady = abs(np.diff(lags)) < PIECE  # across a longer jump, nobody knows what was played
    is_skipped &= is_steady[np.searchsorted(path.ats, levels.ats)]
    unmatched = levels.ats[~np.isin(levels.ats, path.matches["at"])].tolist()
    for other in {leaders[at] for at in unmatched if at in leaders}:
        is_second_loudspeaker = path.has_room and path.is_reflection_of(other)
        if path.leads(other) and not is_second_loudspeaker and path.differs_from(other):
            is_skipped |= np.isin(levels.ats, [at for at in unmatched if leaders.get(at) is other])
    between = np.cumsum(np.isin(levels.ats, path.ats) & ~is_skipped)  # which two matches
    is_turn = np.bincount(between[is_skipped], minlength=between[-1] + 1) >= TURN_PIECES
    is_streams = path.lag in STREAM_LAGS
    if path.has_room:  # one turn may be another loudspeaker that was used for a while
        return bool(is_turn[1:-1].any() and is_turn.sum() > is_streams)
    if is_streams:
        return bool(is_turn.any()) or (not has_own_voice and path.is_mixed_in)
    return bool(is_skipped.sum() >= TURN_PIECES or not has_own_voice)
