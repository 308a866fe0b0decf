"""Microphone and reference, block for block, from two devices that share no clock."""

from statistics import median_low

from aecfx.live.ring import Tap
from aecfx.processor import Audio

WINDOW_S = 0.25  # the lead is a median over so long, since callbacks come in bursts
TOLERANCE_S = 0.015  # over the steps of one block in which the lead is seen
LONGEST_BACKLOG_S = 0.5


class Pairing:
    """Reads both signals frame for frame, so that late callbacks do not move the echo.

    The lead is how much more reference than microphone is waiting. Too high, and the echo would
    come before its reference; too low, and the microphone waits. A slip of the reference mends it.
    """

    def __init__(self, mic: Tap, reference: Tap, lead_s: float) -> None:
        self.losses = 0
        self._mic, self._reference = mic, reference
        self._wanted_lead = round(lead_s * mic.rate_hz)
        self._tolerance = TOLERANCE_S * mic.rate_hz
        self._leads: list[int] = []
        self._window_end_s = 0.0
        self._last_error = self._slip_to_tell = self._xruns = 0
        self._after_xrun = False

    def start(self, now_s: float) -> None:
        """Drop what came in while the devices were starting, and begin at the wanted lead."""
        waiting = self._mic.available
        self._mic.skip(waiting)
        self._reference.skip(waiting + self._last_error)
        self._begin_window(now_s)
        self._last_error = self._slip_to_tell = self.losses = 0

    def steer(self, now_s: float, xruns: int = 0) -> None:
        """Call it whenever either device has delivered, with the xruns of both so far."""
        if xruns > self._xruns and not self._after_xrun:
            self._begin_window(now_s)
            self._after_xrun = True
        self._xruns = xruns
        self._leads.append(self._reference.available - self._mic.available)
        if now_s >= self._window_end_s:
            mend = self._undo_gap if self._after_xrun else self._follow_drift
            mend(median_low(self._leads) - self._wanted_lead)
            self._begin_window(now_s)
        if (backlog := self._mic.available) > LONGEST_BACKLOG_S * self._mic.rate_hz:
            self._mic.skip(backlog)
            self._reference.skip(backlog)
            self.losses += 1

    def take(self, frames: int) -> tuple[Audio, Audio, int] | None:
        """Microphone, reference and a slip to tell the aligner of; None until both are there."""
        if min(self._mic.available, self._reference.available) < frames:
            return None
        slip, self._slip_to_tell = self._slip_to_tell, 0
        return self._mic.read(frames), self._reference.read(frames), slip

    def _begin_window(self, now_s: float) -> None:
        self._leads, self._window_end_s, self._after_xrun = [], now_s + WINDOW_S, False

    def _undo_gap(self, error: int) -> None:
        """A device's gap moved lead and echo alike: undoing it leaves the aligner in the right."""
        if abs(gap := error - self._last_error) > self._tolerance:
            self._reference.skip(gap)

    def _follow_drift(self, error: int) -> None:
        # One odd window is a device that was late, and has caught up by the next.
        both = error, self._last_error
        if min(both) > self._tolerance or max(both) < -self._tolerance:
            self._reference.skip(error)
            self._slip_to_tell += error
            error = 0
        self._last_error = error
