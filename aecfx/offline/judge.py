"""Who is heard in each piece of a cleaned recording, judged from its readings.

An output that is louder than the chain usually leaves is a talker or else a leak of echo. It is a
leak if it still matches the reference, or if nothing was subtracted from a microphone that is as
loud as its echo usually is. A chain's own talk detector can only testify against it: what that does
not take for talk needs other proof.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from aecfx.offline.readings import Readings
from aecfx.offline.spans import Flags

QUIET_QUANTILE, LOUD_QUANTILE = 0.05, 0.95
ACTIVE_SHARE, LOUD_SHARE = 0.01, 0.1  # of a signal's loud pieces
NOISE_SPREAD, OVER_NOISE = 6.0, 30.0  # over the quiet pieces: noise stays under one, sound is over
RINGING = np.array([0.1, 1.0, 0.3, 0.1, 0.03])  # of a piece's playback, from the one before it on
NEIGHBOURS, ALONE_QUANTILE = 24, 0.15  # pieces of playback, whose lowest are free of talk
# An output stands out if it is so far over what the chain usually leaves, within these shares.
OVER_USUAL, CLEARLY_REMOVED, HARDLY_REMOVED = 8.0, 3e-3, 0.4
# A match is echo if most of it is left; if the next piece has one too; or by its strength alone.
FAINT_MATCH, MATCH, SURE_MATCH, MOST_LEFT, LEAST_LEFT = 8.0, 16.0, 36.0, 0.6, 0.1
AS_USUAL = 3.0  # times the echo that is expected: the loudest microphone without a talker
SMALL_SHARE, CANCELS_SHARE = 0.25, 0.9  # of a power: it is little; a canceller has learned the room
OVER_ECHO = 8.0  # a microphone so far over its echo holds a sound of the near end's
# So does what a canceller leaves for so many pieces, if it is good elsewhere.
LEFT_PIECES, LEFT_SHARE, GOOD_SHARE = 9, 0.2, 3e-3
LOST_SHARE, LOST_AMPLITUDE = 0.05, 0.3  # of such a sound, or of the talker's match
LEAK_SHARE, REMAINING_SHARE = 0.01, 0.1  # of the echo: it is worth another try; it remains
SECOND, BRIEF = 4, 2  # pieces
FLAGGED_WORD = 1.6  # pieces of flagged talk that make a word

Values = NDArray[np.float64]  # one for each piece


class Judge:
    """Most attributes have a value for each piece."""

    def __init__(self, readings: Readings) -> None:
        self._readings, self._mic, self._clean = readings, readings["mic"], readings["clean"]
        is_whole = (self._mic > 0) & (readings["done"] > 0.9)
        is_whole |= not is_whole.any()
        quiet, loud = np.quantile(self._mic[is_whole], [QUIET_QUANTILE, LOUD_QUANTILE])
        least = np.clip(OVER_NOISE * quiet, ACTIVE_SHARE * loud, LOUD_SHARE * loud)
        self.is_audible: Flags = self._mic > least
        self.floor = float(np.quantile(self._clean[is_whole], QUIET_QUANTILE))  # of the output

        reference = readings["reference"] * readings["may_echo"] * (self._mic > 0)
        peak = np.quantile(reference[reference > 0], LOUD_QUANTILE) if reference.any() else 0
        self.is_playing: Flags = reference > ACTIVE_SHARE * peak
        self._loud = np.flatnonzero(reference > LOUD_SHARE * peak)
        # The echo that the reference's level leads one to expect: at least, and at most.
        ringing = np.convolve(readings["reference"], RINGING)[1 : len(readings) + 1] + 1e-30
        least = self._around(self._mic / (reference + 1e-30), SMALL_SHARE).min(axis=0)
        most = self._around(self._mic / ringing, 0.5).max(axis=0)
        if len(self._loud):  # a talker who hardly pauses raises those gains, but is not subtracted
            subtracted = (self._mic - readings["error"])[self._loud]
            if np.quantile(subtracted / self._mic[self._loud], LOUD_QUANTILE) > CANCELS_SHARE:
                gain = np.quantile(subtracted / reference[self._loud], 1 - SMALL_SHARE)
                least, most = np.minimum(least, gain), np.minimum(most, AS_USUAL * gain)
        self._least_echo, self._most_echo = reference * least, ringing * most

    @cached_property
    def is_talk(self) -> Flags:
        """Whether the output holds a sound of the near end's."""
        is_talk = self._stands_out & ~self._is_leak
        if self._readings["probability"].any():
            is_talk &= _any(self._readings["flagged"] > 0, 3) | _any(self._is_surely_near, 5)
        return is_talk

    @cached_property
    def is_alone(self) -> Flags:
        """Whether the microphone holds only echo."""
        return self._is_leak | (self.is_playing & ~_any(self.is_talk, 3))

    @cached_property
    def is_measured(self) -> Flags:
        """Whether it counts for the echo removed. A sound too brief to be a word counts as echo."""
        is_word = _count(self.is_talk, 2 * BRIEF + 1) > BRIEF
        is_word |= _count(self._readings["flagged"], 2 * BRIEF + 1) > FLAGGED_WORD
        is_word = self.is_talk & (is_word | (self._is_surely_near & self.is_playing))
        is_beside = _any(is_word, 3) & (self._readings["flagged"] > 0)
        return self.is_alone | (_any(self.is_playing, 3) & ~is_word & ~is_beside)

    @cached_property
    def leaks(self) -> Flags:
        """Whether any echo is left that a better result could remove."""
        return self._echo_left > LEAK_SHARE * self._echo

    @cached_property
    def remains(self) -> Flags:
        """Whether under 10 dB of the echo is removed in the second around it."""
        left, echo = _count(self._echo_left, SECOND), _count(self._echo, SECOND)
        may_play = self.is_playing | self._readings["is_cut"] | self._readings["has_talker"]
        is_echo = (_count(may_play, SECOND) >= SECOND - 1) & (echo > 10 * SECOND * self.floor)
        return is_echo & (left > REMAINING_SHARE * echo)

    @cached_property
    def is_lost(self) -> Flags:
        """Whether the output lacks a sound that is certainly the near end's."""
        readings, error = self._readings, np.minimum(self._readings["error"], self._mic)
        is_left = self.is_audible & (self._mic > OVER_NOISE * self.floor)
        is_left &= error > LEFT_SHARE * self._mic
        shares = error[self._loud] / self._mic[self._loud]
        is_good = bool(len(shares) and np.quantile(shares, ALONE_QUANTILE) < GOOD_SHARE)
        lasts = _any(_count(is_left, LEFT_PIECES) >= LEFT_PIECES - BRIEF, LEFT_PIECES) & is_good
        is_near = is_left & (lasts | (self._mic > OVER_ECHO * self._most_echo))
        is_lost = is_near & (self._clean < LOST_SHARE * error) & ~readings["is_cut"]
        is_talker = readings["has_talker"] & self.is_audible
        return is_lost | (is_talker & (readings["talker_left"] < LOST_AMPLITUDE))

    @cached_property
    def _stands_out(self) -> Flags:
        usual = self._around(self._clean / (self._mic + 1e-30), ALONE_QUANTILE).min(axis=0)
        share = np.clip(OVER_USUAL * usual, CLEARLY_REMOVED, HARDLY_REMOVED)
        return self._clean > NOISE_SPREAD * self.floor + share * self._mic

    @cached_property
    def _is_cancelled(self) -> Flags:
        """Whether the microphone matches the reference, and the output does not."""
        return (self._readings["mic_match"] > MATCH) & (self._readings["echo_left"] < SMALL_SHARE)

    @cached_property
    def _is_surely_near(self) -> Flags:
        is_other = self._is_cancelled & (self._clean > SMALL_SHARE * self._mic)
        return self._stands_out & (is_other | (self._mic > OVER_ECHO * self._most_echo))

    @cached_property
    def _matched_echo(self) -> Values:
        """The power of the echo in the output, as far as its match shows it."""
        strength, left = self._readings["clean_match"], self._readings["echo_left"]
        is_matched = (strength > MATCH) & (left > LEAST_LEFT)
        is_matched &= (_count(is_matched, 3) > 1) | (strength > SURE_MATCH)
        is_sure = self._readings["mic_match"] > 2 * MATCH
        is_matched |= is_sure & (strength > FAINT_MATCH) & (left > MOST_LEFT)
        echo = np.minimum(self._most_echo, self._mic)
        return is_matched * np.minimum(left**2 * echo, self._clean)

    @cached_property
    def _is_leak(self) -> Flags:
        """Whether the output is mostly echo."""
        is_unremoved = np.zeros(len(self._mic), bool)
        for pieces in (1, LEFT_PIECES):  # over two seconds, the levels agree even of another sound
            mic, error, echo = (
                _count(x, pieces) for x in (self._mic, self._readings["error"], self._least_echo)
            )
            is_unremoved |= (mic - error < SMALL_SHARE * echo) & (mic < AS_USUAL * echo)
        is_unremoved &= ~self._is_cancelled
        # The echo of music swings about its expected level, so a moment amid talk proves nothing.
        is_amid_talk = _count(self._is_surely_near, LEFT_PIECES) > BRIEF
        is_unremoved &= ~is_amid_talk | (_count(is_unremoved, LEFT_PIECES) > BRIEF)
        is_cut = self._readings["is_cut"] & self.is_audible
        return is_unremoved | is_cut | (self._matched_echo > SMALL_SHARE * self._clean)

    @cached_property
    def _echo(self) -> Values:
        return np.where(self.is_alone, self._mic, np.minimum(self._most_echo, self._mic))

    @cached_property
    def _echo_left(self) -> Values:
        over_noise = np.maximum(self._clean - NOISE_SPREAD * self.floor, 0)
        return np.where(self.is_alone, over_noise, self._matched_echo)

    def _around(self, ratios: Values, quantile: float) -> Values:
        """In the playback just before each piece, and just after it: a volume can change."""
        if not len(self._loud):
            return np.zeros((2, len(ratios)))
        padded = np.pad(ratios[self._loud], NEIGHBOURS - 1, "reflect")
        usual = np.quantile(sliding_window_view(padded, NEIGHBOURS), quantile, axis=1)
        sides = usual[: len(self._loud)], usual[NEIGHBOURS - 1 :]
        return np.array([np.interp(np.arange(len(ratios)), self._loud, side) for side in sides])


def _count(values: Values | Flags, pieces: int) -> Values:
    """The sum over so many pieces around each."""
    return np.convolve(values, np.ones(pieces))[pieces // 2 :][: len(values)]


def _any(flags: Flags, pieces: int) -> Flags:
    return _count(flags, pieces) > 0
