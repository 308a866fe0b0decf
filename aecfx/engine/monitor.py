"""Notices a reference that repeats the microphone at once, as a direct monitor or a mix does.

No stage can tell so prompt a copy of the talker from an echo, so it would erase the voice. A copy
that comes 20 ms later is recognised and kept, so the reference is then delayed by that much.
"""

import logging
from array import array

import numpy as np

from aecfx.core.audio import Audio
from aecfx.core.processor import Findings, Setup
from aecfx.dsp.buffers import Delay
from aecfx.engine.hold_back import HoldBack

MONITOR_DELAY_HOPS = 2
LATEST_S, SAME_INSTANT_S = 0.018, 0.0005  # by which such a copy follows the microphone
WINDOW_HOPS, BAND_HZ, UPSAMPLING = 25, (150, 3500), 4
PLAIN_COPY = 0.9  # the peak of GCC-PHAT; through a loudspeaker and the air it stays under 0.85
SURE_COPY = 0.97  # to overrule a hold-back, which has found a room
# A loudspeaker plays all of the reference. Of a mix, the microphone lacks so many loud hops.
KEPT_HOPS, LEAST_UNHEARD_HOPS, LOUD_SHARE, UNHEARD_SHARE = 3000, 8, 0.1, 0.02

WARNING = (
    "The reference holds the microphone's own sound, as a monitor or a mix of the whole call does. "
    "From now on that voice is kept, and some echo may remain. Give only the far end as the "
    "reference, or switch the monitor off."
)


class MonitorWatch:
    """Examines the signals while the aligner finds a delay of zero or a little under."""

    def __init__(self, setup: Setup, hold_back: HoldBack, warns: bool) -> None:
        self.delay: Delay | None = None  # for the reference, once a copy has been found
        self._setup, self._hold_back, self._warns = setup, hold_back, warns
        self._earliest, self._latest = -LATEST_S * setup.rate_hz, SAME_INSTANT_S * setup.rate_hz
        self._energies, self._at = array("d", [0, 0] * KEPT_HOPS), 0  # a ring of pairs
        self._window: list[Audio] = []

    def note(self, mic: float, reference: float) -> None:
        """Take the energies of every hop."""
        energies, at = self._energies, self._at
        energies[at], energies[at + 1], self._at = mic, reference, (at + 2) % len(energies)

    def added_frames(self, findings: Findings, mic: Audio, reference: Audio) -> int:
        """Take a hop as the stages saw it. Return by how much the reference is delayed from now."""
        delay, held = findings.delay_frames, self._hold_back.hops * self._setup.hop
        if delay is None or not self._earliest < delay - held < self._latest:
            return 0
        if self.delay or findings.drift_ppm:  # a monitor runs on the microphone's own clock
            return 0
        self._window.append(np.stack([mic.sum(axis=0), reference.sum(axis=0)]))
        if len(self._window) < WINDOW_HOPS:
            return 0
        (likeness, late_s), self._window = self._phat_peak(np.hstack(self._window)), []
        # A copy at the same instant may also be a simulated echo that has no delay and no room.
        is_late = late_s + held / self._setup.rate_hz > SAME_INSTANT_S
        is_plain = likeness > (SURE_COPY if held else PLAIN_COPY)
        if not is_plain or not (is_late or self._has_unheard_sound()):
            return 0
        if self._warns:
            logging.getLogger("aecfx").warning(WARNING)
        self._hold_back.end()
        self.delay = Delay(self._setup.speakers, frames := MONITOR_DELAY_HOPS * self._setup.hop)
        return frames

    def _phat_peak(self, both: Audio) -> tuple[float, float]:
        """How well one lag explains the phases, from 0 to 1, and by how much the reference lags."""
        frames, rate_hz = both.shape[1], self._setup.rate_hz
        band = slice(*(round(hz * frames / rate_hz) for hz in BAND_HZ))
        mic, reference = np.fft.rfft(both * np.hanning(frames))[:, band]
        cross, size = reference * mic.conj(), UPSAMPLING * 2 * band.stop
        fits = abs(np.fft.ifft(cross / (abs(cross) + 1e-30), size, norm="forward")) / len(cross)
        return fits.max(), np.fft.fftfreq(size, rate_hz / frames)[fits.argmax()]

    def _has_unheard_sound(self) -> bool:
        energies = np.roll(self._energies, -self._at).reshape(-1, 2)
        mic, reference = (energies / (energies[-WINDOW_HOPS:].mean(axis=0) + 1e-30)).T
        is_unheard = (reference > LOUD_SHARE) & (mic > 0) & (mic < UNHEARD_SHARE * reference)
        return bool(is_unheard.sum() >= LEAST_UNHEARD_HOPS)
