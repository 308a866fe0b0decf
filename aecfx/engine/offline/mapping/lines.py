"""Turns the path's runs into straight lines of lag over time, exact to a fraction of a frame.

The highest peak of a room can move from one reflection to another. So a change of trail is a jump
only if the whole response has moved with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from aecfx.engine.offline.delay_map import LEAST_JUMP_S
from aecfx.engine.offline.mapping.drift import drift_of
from aecfx.engine.offline.mapping.evidence import Matches
from aecfx.engine.offline.mapping.response import Response, Sketches
from aecfx.engine.offline.mapping.sketch import RATE_HZ
from aecfx.engine.offline.mapping.trails import steady_lags

LONGEST_RUN = 120 * RATE_HZ  # frames with one estimate of the drift, which temperatures change
COMPARED_MATCHES = 16  # on each side of a jump
LEAST_JUMP, SEARCHED = round(LEAST_JUMP_S * RATE_HZ), round(0.015 * RATE_HZ)
STAYING_SHARE = 0.7  # of the correlation after a jump: with so much at the old lag, there was none
LEAST_CORRELATION = 0.45  # of one room at two times


@dataclass(frozen=True)
class Line:
    """The lag at frame n of the microphone is `offset` + `drift`·n."""

    offset: float
    drift: float
    matches: Matches

    def lag_at(self, frames: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.offset + self.drift * frames)

    def response(self, sketches: Sketches, ats: np.ndarray) -> Response:
        return Response.of(sketches, ats, self.lag_at(ats))


def straighten(sketches: Sketches, runs: list[Matches], usual_drift: float) -> list[Line]:
    """Two lines that meet differ in their drift. Between any others there is a jump."""
    lines: list[Line] = []
    for run in runs:
        parts = np.array_split(run, 1 + np.ptp(run["at"]) // LONGEST_RUN)
        for index, part in enumerate(filter(len, parts)):
            drift = lines[-1].drift if lines else usual_drift
            if len(parts) > 1 and lines and _strays(part, lines[-1]):
                drift = drift_of(sketches, [part])
            at = part["at"][0]
            line = Line(float(steady_lags(part, drift)[0] - drift * at), drift, part)
            if not lines:
                lines.append(line)
                continue
            last = lines[-1]
            step = float(line.lag_at(at) - last.lag_at(at))
            jump = 0.0 if index and abs(step) < SEARCHED else _jump(sketches, lines, line, step)
            if jump or drift != last.drift:
                lines.append(replace(line, offset=line.offset - step + jump))
            else:
                lines[-1] = replace(last, matches=np.concatenate([last.matches, part]))
    return lines


def _strays(part: Matches, line: Line) -> bool:
    return bool(abs(np.median(part["lag"] - line.lag_at(part["at"]))) > LEAST_JUMP)


def latest_response(sketches: Sketches, lines: list[Line]) -> Response:
    """From the last few matches, which lie on several lines if the jumps are many."""
    recent = lines[-COMPARED_MATCHES:]
    tails = [line.matches["at"][-COMPARED_MATCHES:] for line in recent]
    lags = np.concatenate([line.lag_at(ats) for line, ats in zip(recent, tails, strict=True)])
    return Response.of(
        sketches, np.concatenate(tails)[-COMPARED_MATCHES:], lags[-COMPARED_MATCHES:]
    )


def _jump(sketches: Sketches, lines: list[Line], line: Line, step: float) -> float:
    """Its exact size, or 0. `step` is how far the highest peak has moved."""
    known, ats = latest_response(sketches, lines), line.matches["at"][:COMPARED_MATCHES]
    shift, correlation = line.response(sketches, ats).shift_from(known, SEARCHED)
    if correlation < LEAST_CORRELATION:  # another room, or another loudspeaker
        return step if abs(step) > SEARCHED else 0.0
    _, staying = lines[-1].response(sketches, ats).shift_from(known, LEAST_JUMP)
    is_jump = abs(step + shift) > LEAST_JUMP and staying < STAYING_SHARE * correlation
    return step + shift if is_jump else 0.0
