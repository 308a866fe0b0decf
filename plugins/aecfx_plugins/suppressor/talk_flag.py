"""Turns the network's probability into `near_end_active`.

The network keeps every sound of the near end, and often takes the start of a chime or of typing for
talk. So before the flag rises, the sound itself is looked at. A voice that is held up by mistake
gets through with its next sound.
"""

import numpy as np

from aecfx import Audio
from aecfx_plugins._shared.constants import TINY_POWER
from aecfx_plugins._simd import ring
from aecfx_plugins.suppressor import tuning


class TalkFlag:
    """Says whether someone talks, from hop to hop."""

    def __init__(self, hop: int) -> None:
        self.is_raised, self._mean = False, 0.0
        self._hop, self._window = hop, np.hanning(tuning.TONE_HOPS * hop)
        self._tone_energy, self._struck_hops = 0.0, 0

    def update(self, probability: float, recent: ring.SampleRing, echo: Audio) -> bool:
        """Take one hop's probability. `recent` is the output of the microphone that gave it."""
        self._mean += tuning.TALK_RATE * (probability - self._mean)
        if self._mean < tuning.TALK_OFF:
            self.is_raised, self._tone_energy, self._struck_hops = False, 0.0, 0
        elif self._mean > tuning.TALK_ON and not self.is_raised:
            sound = ring.history(recent, tuning.STRIKE_HOPS * self._hop + 1)[0]
            is_tone, is_struck = self._is_tone(sound), self._is_struck(sound)
            is_trace = np.square(sound).mean() < tuning.TRACE_SHARE * np.square(echo).mean()
            self.is_raised = not (is_tone or is_struck or is_trace)
        return self.is_raised

    def _is_tone(self, sound: Audio) -> bool:
        """A few partials and nothing at a voice's pitch, or what is left of such a sound."""
        spectrum = np.fft.rfft(sound[-len(self._window) :] * self._window)
        powers = abs(spectrum[tuning.TONE_BINS]) ** 2
        energy, low = float(powers.sum()), powers[: tuning.PITCH_BINS].sum()
        for _ in range(tuning.PARTIALS):
            peak = int(powers.argmax())
            powers[max(peak - 2, 0) : peak + 3] = 0  # the window's main lobe
        is_pure = powers.sum() < tuning.IMPURE_SHARE * energy and low < tuning.PITCH_SHARE * energy
        self._tone_energy = max(tuning.TONE_SMOOTHING * self._tone_energy, energy * is_pure)
        return bool(is_pure or energy < tuning.FADED_SHARE * self._tone_energy)

    def _is_struck(self, sound: Audio) -> bool:
        """Whether there has lately been a sharp peak that died away at once."""
        blocks = np.diff(sound[-2 * tuning.STRIKE_HOPS * (self._hop // 2) - 1 :])
        energies = np.square(blocks).reshape(2 * tuning.STRIKE_HOPS, -1).mean(axis=1) + TINY_POWER
        peak, latest = energies.max(), energies[-tuning.LATEST_BLOCKS :]
        is_sharp = peak > tuning.STRIKE_CREST * np.median(energies[-2 * tuning.LATEST_BLOCKS :])
        is_strike = is_sharp and peak > tuning.STRIKE_FALL * latest.mean()
        self._struck_hops = tuning.STRIKE_HOPS if is_strike else self._struck_hops - 1
        return self._struck_hops > 0
