"""When near-end speech has lasted long enough for an agent to stop talking."""

from aecfx.core.processor import Findings

# Each hop adds its probability of speech less NEUTRAL, so that only sure hops count (a CUSUM).
NEUTRAL, RAISED_AT = 0.6, 5.0  # 130 ms of certainty


class Interruption:
    def __init__(self) -> None:
        self.is_raised, self._evidence = False, 0.0

    def add(self, findings: Findings) -> None:
        """Take one hop. A suppressor that gives only its decision counts as certain."""
        if not findings.near_end_active:
            self.is_raised, self._evidence = False, 0.0
        elif not self.is_raised:
            self._evidence = max(self._evidence + (findings.near_end_probability or 1) - NEUTRAL, 0)
            self.is_raised = self._evidence >= RAISED_AT
