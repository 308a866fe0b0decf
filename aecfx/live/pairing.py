"""Microphone and reference, block for block, from two devices that share no clock."""

from statistics import median_low

from aecfx.live.ring import Tap
from aecfx.processor import Audio

WINDOW_S = 0.25  # the lead is a median over so long, since callbacks come in bursts
TOLERANCE_S = 0.015  # over the steps of one block in which the lead is seen
LONGEST_BACKLOG_S = 0.5


class Pairing:
    """Reads both signals frame for frame, so that late callbacks do not move the echo.

    The lead is how much more reference than microphone is waiting. Drift and xruns change it:
    too high, and the echo would come before its reference; too low, and the microphone waits.
    Then the reference slips, in one step that the aligner is told of.
    """

    def __init__(self, mic: Tap, reference: Tap, lead_s: float) -> None:
        self.losses = 0
        self._mic, self._reference = mic, reference
        self._wanted_lead = round(lead_s * mic.rate_hz)
        self._leads: list[int] = []
        self._window_end_s = 0.0
        self._last_error = self._slipped = 0

    def start(self, now_s: float) -> None:
        """Drop what came in while the devices were starting."""
        error = median_low(self._leads or [self._lead]) - self._wanted_lead
        waiting = self._mic.available
        self._mic.skip(waiting)
        self._reference.skip(waiting + error)
        self._leads, self._window_end_s = [], now_s + WINDOW_S

    def observe(self) -> None:
        self._leads.append(self._lead)

    def steer(self, now_s: float) -> None:
        """Call it whenever either device has delivered."""
        self.observe()
        if now_s >= self._window_end_s:
            error = median_low(self._leads) - self._wanted_lead
            self._leads, self._window_end_s = [], now_s + WINDOW_S
            # One odd window is a device that was late, and has caught up by the next.
            both = (error, self._last_error)
            if max(min(both), -max(both)) > TOLERANCE_S * self._mic.rate_hz:
                self._reference.skip(error)
                self._slipped += error
                error = 0
            self._last_error = error
        if (backlog := self._mic.available) > LONGEST_BACKLOG_S * self._mic.rate_hz:
            self._mic.skip(backlog)
            self._reference.skip(backlog)
            self.losses += 1

    def take(self, frames: int) -> tuple[Audio, Audio, int] | None:
        """Microphone, reference and the frames slipped before it; None until both are there."""
        if min(self._mic.available, self._reference.available) < frames:
            return None
        slipped, self._slipped = self._slipped, 0
        return self._mic.read(frames), self._reference.read(frames), slipped

    @property
    def _lead(self) -> int:
        return self._reference.available - self._mic.available
