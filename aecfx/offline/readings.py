"""A few readings for each piece of a cleaned recording, on which it is judged.

Beside the levels, they say how much of each match with the reference is still in the output. That
comes from the signals alone, so it holds whatever the chain believes.
"""

from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy import fft

from aecfx.core.audio import Audio
from aecfx.dsp.levels import usable_copy
from aecfx.offline.cleaning import CleanedBlock
from aecfx.offline.decimation import (
    CHUNK,
    FRAME,
    PIECE,
    PIECE_S,
    RATE_HZ,
    ScratchAudio,
    Signal,
    mixed_down,
)
from aecfx.offline.delay_map import Kind
from aecfx.offline.matching import Matches
from aecfx.offline.survey import Survey

READING = np.dtype(
    [
        ("done", "f4"),  # the share of the piece that has been cleaned
        ("mic", "f8"),  # a power, as are the next three
        ("error", "f8"),  # what the canceller has left
        ("clean", "f8"),
        ("reference", "f8"),  # delayed to its echo
        ("may_echo", "?"),  # the reference is there, and is not just the talker
        ("is_cut", "?"),  # the loudspeakers seem to play what the reference does not hold
        ("mic_match", "f4"),  # the strength of the echo's match, of which chance gives up to 15
        ("clean_match", "f4"),
        ("echo_left", "f4"),  # the share of that match's amplitude that is in the output
        ("has_talker", "?"),  # who is in the reference too
        ("talker_left", "f4"),
        ("flagged", "f4"),  # the share of the piece in which the chain has heard a talker
        ("probability", "f4"),  # of that; it is 0 throughout if the chain has no detector
    ]
)
Readings = NDArray[np.void]  # a `READING` for each piece
SUMMED = ("done", "mic", "error", "clean", "flagged", "probability")  # over the frames

EXAMINED_SHARE = 3e-3  # of the microphone: a fainter output is not compared with the reference
AROUND, NEAR_MATCH, NEAR_MAP = PIECE // 8, 2, RATE_HZ // 200  # frames either way from a lag
EARLIEST, LATEST = -RATE_HZ // 50, RATE_HZ  # of an echo, from the map's lag or from none


def add_levels(readings: Readings, block: CleanedBlock, rate_hz: int) -> None:
    (error, probability, flagged), piece = block.notes, PIECE_S * rate_hz
    first, last = (int(at / piece) for at in (block.start, block.start + len(error) - 1))
    edges = np.ceil(piece * np.arange(first, last + 1) - block.start).clip(0, len(error) - 1)
    mic, clean = (_squares(audio, rate_hz // 100) for audio in (block.mic, block.clean))
    values = np.array([np.ones_like(error), mic, error, clean, flagged, probability])
    own, sums = readings[first : last + 1], np.add.reduceat(values, edges.astype(int), axis=1)
    for name, mean in zip(SUMMED, sums / piece, strict=True):
        own[name] += mean


def _squares(audio: Audio, hop: int) -> Signal:
    """About the mean of each hop, which leaves out an offset and rumble."""
    usable, starts = usable_copy(audio), np.arange(0, audio.shape[1], hop)
    sizes = np.diff(starts, append=audio.shape[1])
    usable -= np.repeat(np.add.reduceat(usable, starts, axis=1) / np.float32(sizes), sizes, axis=1)
    return np.einsum("ij,ij->j", usable, usable)


def add_matches(readings: Readings, surveyed: Survey, clean: ScratchAudio, rate_hz: int) -> None:
    """Call it once all levels have been added."""
    for start in range(0, surveyed.pair.mic.frames, CHUNK):
        if (own := readings[start // PIECE : (start + CHUNK) // PIECE])["done"].any():
            chunk = _Comparison(own, surveyed, start)
            if (own["clean"] > EXAMINED_SHARE * own["mic"]).any():
                chunk.compare(_decimated(clean, rate_hz, start))


class _Shares(NamedTuple):
    """What the output has of some matches."""

    pieces: NDArray[np.int64]
    left: Signal  # of the amplitude
    strengths: Signal


class _Comparison:
    """The readings of some seconds. Making one fills in what the survey knows of them."""

    def __init__(self, readings: Readings, surveyed: Survey, start: int) -> None:
        self._readings, self._survey, self._start = readings, surveyed, start
        delay_map, self._ats = surveyed.delay_map, start + PIECE * np.arange(len(readings))
        times_s = (self._ats + PIECE / 2) / RATE_HZ
        self._lags = np.rint(RATE_HZ * delay_map.lags_s(times_s)).astype(int)
        played = surveyed.pair.reference.plain
        readings["reference"] = [played.read(at, PIECE).var() for at in self._ats - self._lags]

        echo, self._talker = self._own(surveyed.echo), self._own(surveyed.talker)
        lags = np.array([echo["lag"], echo["lag"] - self._lags[self._pieces(echo["at"])]])
        self._echo = echo[((lags >= EARLIEST) & (lags < LATEST)).any(axis=0)]
        np.maximum.at(readings["mic_match"], self._pieces(self._echo["at"]), self._echo["strength"])
        readings["has_talker"][self._pieces(self._talker["at"])] = True

        kinds = np.array([delay_map.at(at_s).kind for at_s in times_s], object)
        readings["may_echo"] = (kinds == Kind.ECHO) | (kinds == Kind.NO_ECHO)
        readings["may_echo"] |= (kinds == Kind.RETURNED_TALK) & surveyed.plays_talker
        readings["may_echo"] |= readings["mic_match"] > 0
        readings["is_cut"] = (kinds == Kind.LOST_REFERENCE) | bool(surveyed.wrong_rates)

    def compare(self, clean: Signal) -> None:
        """Find what the output has of each match, or else of the reference at the map's lag."""
        readings, mic = self._readings, self._survey.pair.mic
        whites = [mic.white.read(self._start, CHUNK), mic.whitened(self._start, CHUNK, clean)]
        both = np.reshape(whites, (2, -1, PIECE))
        is_examined = readings["clean"] > EXAMINED_SHARE * readings["mic"]
        heard, said = (
            one[is_examined[self._pieces(one["at"])]] for one in (self._echo, self._talker)
        )
        is_open = is_examined & (readings["mic_match"] == 0) & (readings["reference"] > 0)
        is_open &= self._survey.delay_map.has_echo | ~readings["has_talker"]
        mapped = self._shares(both, self._ats[is_open], self._lags[is_open], NEAR_MAP)
        readings["echo_left"][mapped.pieces] = mapped.left
        readings["clean_match"][mapped.pieces] = mapped.strengths

        # Of several loudspeakers, each counts by the strength of its match.
        echo, weights = self._shares(both, heard["at"], heard["lag"]), heard["strength"]
        sums, totals = (
            np.bincount(echo.pieces, x, len(readings)) for x in (weights * echo.left**2, weights)
        )
        readings["echo_left"] += np.sqrt(sums / (totals + 1e-30))
        np.maximum.at(readings["clean_match"], echo.pieces, echo.strengths)
        talker = self._shares(both, said["at"], said["lag"])
        np.maximum.at(readings["talker_left"], talker.pieces, talker.left)

    def _shares(
        self, both: Audio, ats: NDArray[np.int64], lags: NDArray[np.int64], near: int = NEAR_MATCH
    ) -> _Shares:
        """The output's correlation with the reference, over the microphone's at that one's peak."""
        size, white = PIECE + 2 * AROUND, self._survey.pair.reference.white
        played = np.reshape([white.read(at - AROUND, size) for at in ats - lags], (-1, size))
        cross = fft.rfft(both[:, self._pieces(ats)], size).conj() * fft.rfft(played)
        of_mic, of_clean = fft.irfft(cross)[..., : 2 * AROUND + 1]
        peaks = AROUND - near + abs(of_mic[:, AROUND - near : AROUND + near + 1]).argmax(axis=1)
        mic, clean = (one[np.arange(len(ats)), peaks] for one in (of_mic, of_clean))
        # Cells in which a talker cancels the echo are raised most, so talk seems to be negative.
        left = np.maximum(clean * mic / (mic**2 + 1e-30), 0)
        strengths = clean**2 / (np.mean(of_clean**2, axis=1) + 1e-30)
        return _Shares(self._pieces(ats), left, strengths * (left > 0))

    def _own(self, matches: Matches) -> Matches:
        first, last = np.searchsorted(matches["at"], [self._start, self._ats[-1] + PIECE])
        return matches[first:last]

    def _pieces(self, ats: NDArray[np.int64]) -> NDArray[np.int64]:
        return (ats - self._start) // PIECE


def _decimated(clean: ScratchAudio, rate_hz: int, start: int) -> Signal:
    """The output in one chunk, as `DecimatedSignal.whitened` takes it."""
    margin = RATE_HZ // 10  # whole frames at any rate
    first, frames = start - start % margin - margin, CHUNK + 4 * margin
    audio = clean.read(first * rate_hz // RATE_HZ, frames * rate_hz // RATE_HZ)
    signal = soxr.resample(mixed_down(audio), rate_hz, RATE_HZ, "MQ")
    return signal[start - first - FRAME // 2 :][: CHUNK + FRAME]
