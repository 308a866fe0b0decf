"""The jumps of the delay: their size to a fraction of a frame, and their moment to a few frames.

The runs of the best path first become straight lines of lag over time. The highest peak of a room
can move from one reflection to another, so a change of lag track is a jump only if the whole
response has moved with it. That response then predicts the echo at either lag. The jump lies where
the old lag explains most before it, and the new one most after it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from aecfx.dsp.response import Response, vertex
from aecfx.offline.decimation import PIECE, RATE_HZ, Signal
from aecfx.offline.delay_map import LEAST_JUMP_S, Kind, Stretch
from aecfx.offline.lag_tracks import steady_lags
from aecfx.offline.matching import Matches
from aecfx.offline.response import OMEGA, SignalPair, drift_of

LONGEST_RUN = 120 * RATE_HZ  # frames with one estimate of the drift, which temperatures change
COMPARED_MATCHES = 16  # on each side of a jump
LEAST_JUMP, SEARCHED = round(LEAST_JUMP_S * RATE_HZ), round(0.015 * RATE_HZ)
STAYING_SHARE = 0.7  # of the correlation after a jump: with so much at the old lag, there was none
LEAST_CORRELATION = 0.45  # of one room at two times

LONGEST_SEARCH = 64 * RATE_HZ  # frames, before the first match at the new lag
LEVEL_FRAMES = RATE_HZ // 50  # over which a moment's weight is found: loud ones count no more
EMPHASIS = 0.9
TAPS = slice(PIECE - RATE_HZ // 100, PIECE + RATE_HZ // 10)  # from 10 ms before the lag
SHORTEST_STAY, LONGEST_STAY = RATE_HZ // 100, 3 * PIECE  # at a lag that no piece has shown
LEAST_STAY_CORRELATION = 0.6  # with the echo at such a lag
LEAST_GAP = RATE_HZ // 10  # a shorter one is better filled with what came before it
LEAST_STEP = RATE_HZ // 400


@dataclass(frozen=True)
class Line:
    """The lag at frame n of the microphone is `offset` + `drift`·n."""

    offset: float
    drift: float
    matches: Matches

    def lag_at(self, frames: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.offset + self.drift * frames)

    def response(self, pair: SignalPair, ats: np.ndarray) -> Response:
        return pair.response(ats, self.lag_at(ats))


def straight_stretches(pair: SignalPair, runs: list[Matches], drift: float) -> tuple[Stretch, ...]:
    """The stretches between the jumps. Each is echo, unless the reference has a gap there."""
    duration_s = pair.mic.duration_s
    if not runs:
        return (Stretch(0.0, duration_s, Kind.NO_ECHO),)
    segments = _segments_of(pair, _straighten(pair, runs, drift))
    ends_s = [min(segment.start / RATE_HZ, duration_s) for segment in segments[1:]] + [duration_s]
    return tuple(
        Stretch(
            start / RATE_HZ,
            end_s,
            Kind.ECHO if has_reference else Kind.NO_REFERENCE,
            float(line.lag_at(start)) / RATE_HZ,
            1e6 * line.drift,
        )
        for (start, line, has_reference), end_s in zip(segments, ends_s, strict=True)
        if start / RATE_HZ < end_s
    )


def _straighten(pair: SignalPair, runs: list[Matches], usual_drift: float) -> list[Line]:
    """Two lines that meet differ in their drift. Between any others there is a jump."""
    lines: list[Line] = []
    for run in runs:
        parts = np.array_split(run, 1 + np.ptp(run["at"]) // LONGEST_RUN)
        for index, part in enumerate(filter(len, parts)):
            drift = lines[-1].drift if lines else usual_drift
            if len(parts) > 1 and lines and _strays(part, lines[-1]):
                drift = drift_of(pair, [part])
            at = part["at"][0]
            line = Line(float(steady_lags(part, drift)[0] - drift * at), drift, part)
            if not lines:
                lines.append(line)
                continue
            last = lines[-1]
            step = float(line.lag_at(at) - last.lag_at(at))
            jump = 0.0 if index and abs(step) < SEARCHED else _jump(pair, lines, line, step)
            if jump or drift != last.drift:
                lines.append(replace(line, offset=line.offset - step + jump))
            else:
                lines[-1] = replace(last, matches=np.concatenate([last.matches, part]))
    return lines


def _strays(part: Matches, line: Line) -> bool:
    return bool(abs(np.median(part["lag"] - line.lag_at(part["at"]))) > LEAST_JUMP)


def _latest_response(pair: SignalPair, lines: list[Line]) -> Response:
    """From the last few matches, which lie on several lines if the jumps are many."""
    recent = lines[-COMPARED_MATCHES:]
    tails = [line.matches["at"][-COMPARED_MATCHES:] for line in recent]
    lags = np.concatenate([line.lag_at(ats) for line, ats in zip(recent, tails, strict=True)])
    return pair.response(np.concatenate(tails)[-COMPARED_MATCHES:], lags[-COMPARED_MATCHES:])


def _jump(pair: SignalPair, lines: list[Line], line: Line, step: float) -> float:
    """Its exact size, or 0. `step` is how far the highest peak has moved."""
    known, ats = _latest_response(pair, lines), line.matches["at"][:COMPARED_MATCHES]
    shift, correlation = line.response(pair, ats).shift_from(known, SEARCHED)
    if correlation < LEAST_CORRELATION:  # another room, or another loudspeaker
        return step if abs(step) > SEARCHED else 0.0
    _, staying = lines[-1].response(pair, ats).shift_from(known, LEAST_JUMP)
    # Far away, what stays is a passage that is played twice, and it will end.
    is_gone = staying < STAYING_SHARE * correlation or abs(step) > RATE_HZ
    is_jump = abs(step + shift) > LEAST_JUMP and is_gone
    return step + shift if is_jump else 0.0


class _LineSegment(NamedTuple):
    """A line, from the frame at which it begins to hold."""

    start: int
    line: Line
    has_reference: bool = True


def _segments_of(pair: SignalPair, lines: list[Line]) -> list[_LineSegment]:
    """Where each line begins, and the gaps in the reference between them."""
    segments = [_LineSegment(0, lines[0])]
    for index, line in enumerate(lines[1:], 1):
        last, first_at = lines[index - 1], int(line.matches["at"][0])
        if abs(line.lag_at(first_at) - last.lag_at(first_at)) < 1:
            segments.append(_LineSegment(first_at, line))
            continue
        responses = (
            _latest_response(pair, lines[:index]),
            line.response(pair, line.matches["at"][:COMPARED_MATCHES]),
        )
        start, end = (
            max(int(last.matches["at"][-1]) - PIECE, segments[-1].start),
            first_at + 2 * PIECE,
        )
        if (
            LONGEST_SEARCH / 2
            < (gap := round(float(line.lag_at(end) - last.lag_at(end))))
            < end - start
        ):
            start = max(start, end - gap - LONGEST_SEARCH)
            before, after = (
                _JumpSearch(pair, responses, start + by, end - gap + by).fit(one, response)
                for by, one, response in zip((0, gap), (last, line), responses, strict=True)
            )
            segments += _around_gap(start + int(np.argmax(before - after)), gap, last, line)
        else:
            start = max(start, first_at - LONGEST_SEARCH)
            segments += _JumpSearch(pair, responses, start, end).between(last, line)
    return segments


def _around_gap(start: int, frames: int, old: Line, new: Line) -> list[_LineSegment]:
    return [_LineSegment(start, old, has_reference=False), _LineSegment(start + frames, new)]


class _JumpSearch:
    """Looks for the moment of one jump, between two frames of the microphone."""

    def __init__(
        self, pair: SignalPair, responses: tuple[Response, Response], start: int, end: int
    ) -> None:
        self._reference, self._start, self._frames = pair.reference, start, max(end - start, 2)
        self._mic = _emphasised(pair.mic.plain.read(start - 1, self._frames + 1))
        self._level, self._responses = _level(self._mic), responses

    def between(self, old: Line, new: Line) -> list[_LineSegment]:
        before, after = self.fit(old, self._responses[0]), self.fit(new, self._responses[1])
        step = float(new.lag_at(self._start) - old.lag_at(self._start))
        at = int(np.argmax(before - after))
        if LEAST_GAP < (gap := round(step)) < self._frames:
            # If the reference lacks that much, nothing explains so long a stretch.
            fits = before[:-gap] - after[gap:]
            if fits.max() > before[at] - after[at] - gap / 4:
                return _around_gap(self._start + int(fits.argmax()), gap, old, new)
        return self._stopover(old, new, before, after) or [_LineSegment(self._start + at, new)]

    def _stopover(self, old: Line, new: Line, before: Signal, after: Signal) -> list[_LineSegment]:
        """Two losses in quick succession leave a lag between the two, too briefly for a match."""
        step = round(float(old.lag_at(self._start) - new.lag_at(self._start)))
        first, last = int(before.argmax()), int(after.argmin())
        if not (2 * LEAST_STEP < step < PIECE and SHORTEST_STAY < last - first < LONGEST_STAY):
            return []
        mic = self._mic[first:last]
        echo = self._echo(old, self._responses[0], self._frames + step)[first : last + step]
        sizes = np.sqrt(np.convolve(echo**2, np.ones(len(mic)), "valid") * (mic @ mic)) + 1e-20
        correlations = np.correlate(echo, mic) / sizes
        best = LEAST_STEP + int(correlations[LEAST_STEP:-LEAST_STEP].argmax())
        if correlations[best] < LEAST_STAY_CORRELATION:
            return []
        line = replace(old, offset=old.offset - vertex(correlations, best))
        middle = self.fit(line, self._responses[0])
        arrives = int(np.argmax((before - middle)[:last]))
        leaves = arrives + int(np.argmax((middle - after)[arrives:]))
        return [_LineSegment(self._start + arrives, line), _LineSegment(self._start + leaves, new)]

    def fit(self, line: Line, response: Response) -> Signal:
        """Up to each frame, the share of the microphone that the line explains, summed."""
        echo = self._echo(line, response, self._frames)
        explained = echo * (2 * self._mic - echo) / (self._level + _level(echo))
        return np.cumsum(explained, dtype=float)

    def _echo(self, line: Line, response: Response, frames: int) -> Signal:
        # Drift changes the lag on the way, and it must be right where the line has its matches.
        ends = line.matches["at"][[0, -1]].clip(self._start, self._start + frames)
        lag = float(line.lag_at(ends.mean()))
        taps = fft.irfft(fft.rfft(response.taps()) * np.exp(1j * OMEGA * (round(lag) - lag)))[TAPS]
        first = self._start - round(lag) - (TAPS.stop - PIECE)
        played = _emphasised(self._reference.plain.read(first, frames + len(taps)))
        size = fft.next_fast_len(len(played), real=True)
        return fft.irfft(fft.rfft(played, size) * fft.rfft(taps, size), size)[len(taps) - 1 :][
            :frames
        ]


def _emphasised(signal: Signal) -> Signal:
    return signal[1:] - EMPHASIS * signal[:-1]


def _level(signal: Signal) -> Signal:
    sums = np.pad(signal**2, (LEVEL_FRAMES // 2 + 1, LEVEL_FRAMES // 2 - 1)).cumsum(dtype=float)
    level = (sums[LEVEL_FRAMES:] - sums[:-LEVEL_FRAMES]) / LEVEL_FRAMES
    return level + 0.01 * level.mean() + 1e-20
