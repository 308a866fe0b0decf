"""Which side of a trail is the copy: the microphone, as echo, or the reference, as returned talk.

Three things tell. The copy is the one with more room on it. Returned talk has a smaller lag than
echo, whatever the offset between the files, since both take time. And where the far end talks and
leaves no echo there is no loudspeaker. In doubt it is the talker.
"""

from typing import NamedTuple

import numpy as np

from aecfx.engine.offline.mapping.evidence import Matches
from aecfx.engine.offline.mapping.levels import Levels
from aecfx.engine.offline.mapping.response import DIRECT, Response, Sketches
from aecfx.engine.offline.mapping.sketch import RATE_HZ
from aecfx.engine.offline.mapping.trails import WOBBLE, steady_lags, strongest, sure, weights

ECHO_DB, RETURNED_DB = 2.5, -3.0  # of reverberation; between them the rooms do not tell
DRIER_DB = 6.0  # than any echo: no loudspeaker has played that copy
LEAST_RETURNED_WEIGHT = 60.0
SURE_WEIGHT = 150.0  # of a trail that others are judged by
# Frames between two lags. Loudspeakers in one room are nearer; any further are a jump or a repeat.
OTHER_PATHS = range(round(0.012 * RATE_HZ), RATE_HZ)
SAME_PATH = 0.72  # the correlation of one path before and after a jump
LEAST_TURNS, MOST_TURNS, TURN_PIECES = 3, 8, 6  # changes between two paths; and on each side of one
USUAL_LAGS = range(RATE_HZ // 2000, RATE_HZ)  # of an echo, if the files started together
LEAST_UNHEARD, LEAST_OWN = 6, 3  # pieces
NEARBY = 10 * RATE_HZ


class Sides(NamedTuple):
    echo: list[Matches]
    returned: list[Matches]


class _Trail:
    def __init__(self, sketches: Sketches, matches: Matches, drift: float) -> None:
        self._sketches, self._drift, self.leading = (
            sketches,
            drift,
            sure(matches[matches["leads"]]),
        )
        self.matches, self.ats = matches, self.leading["at"]
        self.is_sure = weights(matches).sum() > SURE_WEIGHT
        self.lag = round(np.median(matches["lag"] - drift * matches["at"]))
        response = self._response(strongest(self.leading))
        self.reverberation_db, self.tail_db = response.reverberation_db()

    def leads(self, other: "_Trail") -> bool:
        return self.lag < other.lag - WOBBLE

    def overlaps(self, other: "_Trail") -> bool:
        mine, theirs = (sure(trail.matches)["at"] for trail in (self, other))
        shared = min(mine[-1], theirs[-1]) - max(mine[0], theirs[0])
        return bool(shared >= 0 and abs(self.lag - other.lag) < OTHER_PATHS.stop)

    def is_another_voice_before(self, other: "_Trail") -> bool:
        """A loudspeaker plays all of the reference by one path. A second path is a talker's.

        A delay that jumps back and forth looks alike, but has one path on both sides of a jump.
        """
        if other.lag - self.lag not in OTHER_PATHS or not self.overlaps(other):
            return False
        ats = np.union1d(self.ats, other.ats)
        is_mine = np.isin(ats, self.ats)
        turns = np.flatnonzero(np.diff(is_mine)) + 1
        if len(turns) < LEAST_TURNS or min(is_mine.sum(), (~is_mine).sum()) < 2 * TURN_PIECES:
            return False
        if np.isin(self.ats, sure(other.matches)["at"]).mean() > 1 / 2:  # a second loudspeaker
            return False
        pairs = ((self._near(at), other._near(at)) for at in ats[turns[:MOST_TURNS]])
        return max(mine.shift_from(theirs, DIRECT)[1] for mine, theirs in pairs) < SAME_PATH

    def _near(self, at: int) -> Response:
        return self._response(self.leading[np.argsort(abs(self.ats - at))[:TURN_PIECES]])

    def _response(self, matches: Matches) -> Response:
        return Response.of(self._sketches, matches["at"], steady_lags(matches, self._drift))


def sort_sides(sketches: Sketches, matches: list[Matches], drift: float) -> Sides:
    """`matches` are the trails, the heaviest first."""
    trails = [_Trail(sketches, trail, drift) for trail in matches]
    matched = np.concatenate(
        [np.zeros(0, int), *(sure(one.matches)["at"] for one in trails if one.is_sure)]
    )
    echo, returned, doubtful = _by_rooms(trails)
    heard = [trail for trail in echo if trail.is_sure]
    for trail in [one for one in heard if any(map(one.is_another_voice_before, heard))]:
        heard.remove(trail)
        echo.remove(trail)
        returned.append(trail)
    if len(heard) == 1 and _has_no_loudspeaker(sketches, heard[0], matched):
        echo, returned, heard = [], returned + echo, []
    for trail in doubtful:
        is_echo = _fits(trail, heard) if heard else _is_echo_by_levels(sketches, trail, matched)
        (echo if is_echo else returned).append(trail)
    # What never stands out is a side lobe of something else.
    returned = [one for one in returned if weights(one.leading).sum() > LEAST_RETURNED_WEIGHT]
    return Sides([trail.matches for trail in echo], [trail.matches for trail in returned])


def _by_rooms(trails: list[_Trail]) -> tuple[list[_Trail], list[_Trail], list[_Trail]]:
    """A reflection has a stronger sound before it, as a copy the other way has. It follows that."""
    echo, returned, doubtful = list[_Trail](), list[_Trail](), list[_Trail]()
    for trail in trails:
        if any(one.is_sure and trail.overlaps(one) and not trail.leads(one) for one in echo):
            echo.append(trail)
        elif trail.reverberation_db < RETURNED_DB or any(
            one.is_sure and trail.overlaps(one) and trail.leads(one) for one in returned
        ):
            returned.append(trail)
        else:
            (echo if trail.reverberation_db > ECHO_DB else doubtful).append(trail)
    return echo, returned, doubtful


def _fits(trail: _Trail, echoes: list[_Trail]) -> bool:
    is_dry = trail.tail_db < min(echo.tail_db for echo in echoes) - DRIER_DB
    return not any(trail.leads(echo) and (is_dry or trail.overlaps(echo)) for echo in echoes)


def _has_no_loudspeaker(sketches: Sketches, trail: _Trail, matched: np.ndarray) -> bool:
    """The far end's turns leave nothing, and the reference holds all that the microphone does."""
    levels = Levels(sketches, trail.matches, matched, trail.ats[0], trail.ats[-1])
    return bool(levels.longest_unheard >= LEAST_UNHEARD and levels.own.sum() < LEAST_OWN)


def _is_echo_by_levels(sketches: Sketches, trail: _Trail, matched: np.ndarray) -> bool:
    """Of two signals with no room between them, the one that holds something more is the mix."""
    levels = Levels(sketches, trail.matches, matched, trail.ats[0] - NEARBY, trail.ats[-1] + NEARBY)
    is_usual = levels.unheard.sum() < LEAST_UNHEARD and trail.lag in USUAL_LAGS
    return bool(is_usual or levels.own.sum() >= LEAST_OWN)
