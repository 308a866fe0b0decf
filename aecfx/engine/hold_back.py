"""Holds the microphone back when the reference comes after its echo, or soon will.

A reference that repeats the talker comes late too, and holding back would then erase the voice. So
a late copy counts as the cause of an echo only if the microphone has a room that it lacks. If an
echo has been heard before, it must be that same room.
"""

import logging
from math import ceil

import numpy as np

from aecfx.core.audio import Audio
from aecfx.core.processor import Findings, Setup
from aecfx.dsp import response
from aecfx.dsp.response import DIRECT, EARLY, Response, balanced

LATE_S = 0.0002  # a reference counts as late from here on, since a delay is known no better
TOLD_S = 0.001  # a reference that is less late does too little harm for a warning
LEAD_S = 0.005  # the least by which the reference leads its echo after a hold-back
DOUBT_HOPS = 500  # a late reference that is still in doubt after so long gets a warning

# A shrinking delay can be corrected only while the aligner still delays the reference.
SHORT_FRAMES = 24  # when its delay is shorter than this, the microphone is held back further
DRIFT_HOPS = 2  # by so much
LONG_S = 0.04  # a shrinking delay that is so long needs no hold-back for the present

# The response between the two signals is summed over the windows in which they match.
WINDOW_S = response.SIZE / response.RATE_HZ
LEAST_WINDOWS, MOST_WINDOWS = 4, 40  # to be sure of an echo; and before the sum starts again
LEAST_STRENGTH = 16.0  # of one window's match, where chance gives about 6
ROOM_DB, LEAST_TAIL_DB = 3.5, -12.0  # a copy of the microphone has at most 1 dB of room
SAME_PATH = 0.45  # as the correlation of two paths' reflections
# Sidetone from a loudspeaker has an echo, which looks like a room but comes after the reference.
SIDETONE_S = 0.008  # no software returns a voice sooner
KNOWN_HOPS = 300  # of an echo that comes in time are kept, to compare a late one with
MOVED_S = 0.015  # when the delay has changed by more, they are recorded again

# The latency changes in a pause, or else when it has waited so long for one.
PAUSE_SHARE, LEVEL_RATE = 0.03, 1 / 200  # of the microphone's mean energy, and of that mean
LATE_PATIENCE_HOPS, DRIFT_PATIENCE_HOPS = 100, 1000

HELD = (
    "The reference %s, so the microphone is now held back by %.0f ms, and the latency is that "
    "much longer. To avoid this, hand the reference over sooner, and report lost microphone "
    "packets with `mic_skipped`."
)
IN_DOUBT = (
    "The reference repeats the microphone %.0f ms later. That may be the talker, as from a "
    "monitor, so the sound is kept. If it is an echo, hand the reference over before it is played."
)
TOO_LATE = (
    "The reference arrives %.0f ms after its echo, which cannot be removed within `max_hold_ms`. "
    "Hand it over before it is played, and report lost microphone packets with `mic_skipped`. If "
    "the reference only repeats the talker, as a monitor does, nothing is wrong."
)
WARNINGS = (HELD, IN_DOUBT, TOO_LATE)


class HoldBack:
    """Decides by how many hops the microphone is held back. `CaptureSide` then does it."""

    def __init__(self, setup: Setup, max_hold_ms: float, warns: bool) -> None:
        self.hops = self._wanted_hops = self._waited_hops = 0
        self._setup, self._most_hops = setup, int(max_hold_ms / 10)
        self._told = set() if warns else set(WARNINGS)
        self._late_frames = LATE_S * setup.rate_hz
        self._late: _Excerpt | None = None  # of the sound since the reference came late
        # Of an echo that came after its reference. It is only examined if that turns late.
        self._known: _Excerpt | None = None
        self._next_known: _Excerpt | None = None
        self.idle_at: float | None = None  # a delay at which there is nothing to do
        self._level, self._late_hops = 0.0, 0
        self._may_release, self._cause = True, ""

    def change(self, findings: Findings, mic: Audio, reference: Audio, clean_energy: float) -> int:
        """Take a hop as the stages saw it. Return by how many hops the hold-back changes."""
        delay = findings.delay_frames or 0.0
        if is_late := delay < -self._late_frames:
            self._judge(delay, mic, reference)
        else:
            self._watch(delay, findings, mic, reference)
        if self._wanted_hops == self.hops:
            self.idle_at = None if is_late or self._next_known else delay
            return 0
        self.idle_at = None
        return self._towards_wanted(findings, mic, clean_energy, is_late)

    def end(self) -> None:
        """Hold nothing back from the next pauses on, and say nothing more."""
        self._wanted_hops = self._most_hops = 0
        self._told, self.idle_at = set(WARNINGS), None

    def _towards_wanted(
        self, findings: Findings, mic: Audio, clean_energy: float, is_late: bool
    ) -> int:
        """Change the hold-back if this hop is the right moment, and return by how many hops."""
        self._level += LEVEL_RATE * (float(np.vdot(mic, mic)) - self._level)
        self._waited_hops += 1
        is_talk = findings.near_end_active and not is_late  # an echo that is left is flagged too
        is_pause = clean_energy < PAUSE_SHARE * self._level and not is_talk
        if self._wanted_hops < self.hops:  # a hop is left out, which only a pause can spare
            self.hops -= is_pause
            return -is_pause
        patience_hops = LATE_PATIENCE_HOPS if is_late else DRIFT_PATIENCE_HOPS
        if not is_pause and self._waited_hops < patience_hops:
            return 0
        more, self.hops, self._waited_hops = self._wanted_hops - self.hops, self._wanted_hops, 0
        self._late = None
        self._tell(HELD, self._cause, 10 * self.hops)
        return more

    def _judge(self, delay: float, mic: Audio, reference: Audio) -> None:
        """Find out whether a copy that comes late in the reference is the cause of an echo."""
        rate_hz = self._setup.rate_hz
        late_s = -delay / rate_hz
        needed_hops = self.hops + ceil((late_s + LEAD_S) * rate_hz / self._setup.hop)
        if self.hops + late_s * rate_hz / self._setup.hop >= self._most_hops:
            if late_s > TOLD_S:
                self._tell(TOO_LATE, 1000 * late_s)
        elif self._wanted_hops <= self.hops:
            if not self._late or self._late.windows >= MOST_WINDOWS:
                self._late = _Excerpt(self._setup)
            self._late.add(mic, reference)
            self._late_hops += 1
            self._known, self._next_known = self._known or self._next_known, None
            if self._known:
                self._known.examine()
            if self._late.examine(delay) and self._is_echo(self._late, late_s):
                self._wanted_hops = min(needed_hops, self._most_hops)
                self._cause = f"arrived {1000 * late_s:.0f} ms after its echo"
            elif self._late_hops > DOUBT_HOPS and late_s > TOLD_S:
                self._tell(IN_DOUBT, 1000 * late_s)

    def _is_echo(self, late: "_Excerpt", late_s: float) -> bool:
        if not late.path or late.windows < LEAST_WINDOWS:
            return False
        early = EARLY if late_s < SIDETONE_S else min(round(late_s * response.RATE_HZ), EARLY)
        room_db, tail_db = late.path.reverberation_db(early)
        if room_db < ROOM_DB or tail_db < LEAST_TAIL_DB:
            return False
        if not self._known or not (known := self._known.path):
            return True
        return late.path.reflections().shift_from(known.reflections(), DIRECT)[1] > SAME_PATH

    def _watch(self, delay: float, findings: Findings, mic: Audio, reference: Audio) -> None:
        """Keep an excerpt of an echo that comes in time, and keep its delay in range."""
        rate_hz, is_shrinking, self._late = self._setup.rate_hz, findings.drift_ppm < 0, None
        latest, self._late_hops = self._next_known or self._known, 0
        if not latest or abs(delay - latest.delay_frames) > MOVED_S * rate_hz:
            self._next_known = _Excerpt(self._setup, delay)
        if self._next_known and self._next_known.add(mic, reference) >= KNOWN_HOPS:
            self._known, self._next_known = self._next_known, None
        if is_shrinking and findings.reference_delay_frames < SHORT_FRAMES:
            if self._wanted_hops <= self.hops:
                self._wanted_hops = min(self.hops + DRIFT_HOPS, self._most_hops)
                self._cause = "is losing its lead over the echo, as the two clocks drift"
        elif self.hops and self._may_release:
            unheld_s = (delay - self.hops * self._setup.hop) / rate_hz
            if unheld_s > (LONG_S if is_shrinking else TOLD_S):
                self._wanted_hops, self._may_release = 0, False  # once, so that it cannot swing

    def _tell(self, message: str, *values: object) -> None:
        if message not in self._told:
            self._told.add(message)
            logging.getLogger("aecfx").warning(message, *values)


class _Excerpt:
    """Some seconds of both signals, and the response between them in the windows that match."""

    def __init__(self, setup: Setup, delay_frames: float = 0.0) -> None:
        self.delay_frames, self.windows = delay_frames, 0
        self.path: Response | None = None
        self._hop, self._size = setup.hop, round(WINDOW_S * setup.rate_hz)
        self._mic, self._reference = list[Audio](), list[Audio]()

    def add(self, mic: Audio, reference: Audio) -> int:
        """Take one hop, and return how many are waiting."""
        self._mic.append(mic[0].copy())
        self._reference.append(reference.copy())
        return len(self._mic)

    def examine(self, delay_frames: float | None = None) -> bool:
        """Take the oldest window, if there is a whole one. Return whether the path has grown."""
        size, lag = self._size, round(self.delay_frames if delay_frames is None else delay_frames)
        if len(self._mic) < (hops := ceil((size + abs(lag)) / self._hop)):
            return False
        heard, played = np.hstack(self._mic[:hops]), np.hstack(self._reference[:hops]).sum(axis=0)
        del self._mic[: size // 2 // self._hop], self._reference[: size // 2 // self._hop]
        both = np.stack([heard[max(lag, 0) :][:size], played[max(-lag, 0) :][:size]])
        spectra = np.fft.rfft(both * np.hanning(size).astype(np.float32))
        latest = Response.of(*balanced(*spectra[:, None, : response.SIZE // 2 + 1]))
        if matches := latest.strength() > LEAST_STRENGTH:
            self.path, self.windows = latest + self.path if self.path else latest, self.windows + 1
        return matches
