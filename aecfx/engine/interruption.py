"""When near-end speech has lasted long enough for an agent to stop talking.

Each of two sums adds a hop's evidence less a neutral value, and never falls under zero (CUSUM).
The strict one needs sure speech. The lenient one also takes likely speech that is loud, but only
in the middle of playback: a sentence that starts late leaks echo, until its delay has been found.
"""

from aecfx.core.processor import Findings

STRICT_NEUTRAL, STRICT_LIMIT = 0.7, 3.5  # 120 ms of certainty
LENIENT_NEUTRAL, LENIENT_LIMIT = 0.55, 2.0  # 50 ms of loud speech with a probability of one half
ENDED_UNDER = 0.15  # a probability
LOUD_SHARE, LEVEL_RATE = 0.01, 1 / 300  # of the microphone's mean energy over 3 s
PLAYING_SHARE, PEAK_KEPT = 1e-5, 0.999  # of the reference's peak, which fades by 0.4 dB a second
PAUSE_HOPS, SETTLING_HOPS = 60, 45  # that end a sentence; from its echo's start until it is safe


class Interruption:
    def __init__(self, hop: int) -> None:
        self.is_raised, self._hop = False, hop
        self._strict = self._lenient = self._level = self._peak = 0.0
        self._silent_hops, self._playing_hops = PAUSE_HOPS, 0

    def add(self, findings: Findings, mic: float, clean: float, reference: float) -> None:
        """Take one hop's energies. A suppressor that gives only its decision counts as certain."""
        self._level += LEVEL_RATE * (mic - self._level)
        self._peak = reference if reference > self._peak else PEAK_KEPT * self._peak
        self._silent_hops = 0 if reference > PLAYING_SHARE * self._peak else self._silent_hops + 1
        self._playing_hops = self._playing_hops + 1 if self._silent_hops < PAUSE_HOPS else 0
        probability = findings.near_end_probability or float(findings.near_end_active)
        if probability < ENDED_UNDER and (self.is_raised or not self._strict + self._lenient):
            self.is_raised, self._strict, self._lenient = False, 0.0, 0.0
        elif not self.is_raised:
            self._weigh(probability, clean > LOUD_SHARE * self._level, findings.delay_frames or 0)

    def _weigh(self, probability: float, is_loud: bool, delay_frames: float) -> None:
        self._strict = max(self._strict + probability - STRICT_NEUTRAL, 0)
        evidence = min(2 * probability, 1) if is_loud else probability / 2
        is_safe = self._playing_hops > SETTLING_HOPS + delay_frames / self._hop
        self._lenient = max(self._lenient + evidence - LENIENT_NEUTRAL, 0) if is_safe else 0.0
        self.is_raised = self._strict >= STRICT_LIMIT or self._lenient >= LENIENT_LIMIT
