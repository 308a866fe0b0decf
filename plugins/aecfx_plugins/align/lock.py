"""Decides when a lag that the search keeps finding is the echo's delay."""

LEAST_CONTRAST = 1.15  # over the best unrelated lag
LEAST_SHARPNESS = 14.0  # the correlation's peak over its mean square; chance gives about 9
SAME_LAG_HOPS = 0.25
LARGEST_CONTRAST = 2.0  # times the least: more of it cannot make up for a blunt peak
FIRST_EVIDENCE = 2.0  # summed over looks, each by how far it passes both thresholds
LATER_EVIDENCE = 4.0  # leaving a known delay takes more
EVIDENCE_KEPT = 0.8  # a look


class Lock:
    def __init__(self) -> None:
        self._candidate_hops = 0.0
        self._evidence = 0.0
        self._needed = FIRST_EVIDENCE

    def confirms(self, lag_hops: float, contrast: float, sharpness: float) -> bool:
        """Take one look of the search; return whether its lag is now beyond doubt."""
        if contrast < LEAST_CONTRAST or sharpness < LEAST_SHARPNESS:
            self._evidence *= EVIDENCE_KEPT
            return False
        if abs(lag_hops - self._candidate_hops) > SAME_LAG_HOPS:
            self._evidence = 0.0
        self._candidate_hops = lag_hops
        strength = min(contrast / LEAST_CONTRAST, LARGEST_CONTRAST) * sharpness / LEAST_SHARPNESS
        self._evidence = min(self._evidence + strength - 1, LATER_EVIDENCE)
        if self._evidence < self._needed:
            return False
        self._needed = LATER_EVIDENCE
        return True
