"""When near-end speech has lasted long enough for an agent to stop talking.

A sum adds each hop's log odds of speech less a neutral value, and never falls under zero (CUSUM).
A hop that is faint or dying away adds nothing: a knock only decays, and the probability lingers.
"""

from dataclasses import dataclass
from math import log

from aecfx.core import limits
from aecfx.core.processor import Findings, Setup

NEUTRAL_LOG_ODDS, MOST_ODDS = 1.6, 450.0  # a chime reaches about the first
# The sum's limit is higher at the start of a sentence, which leaks echo until its delay is found.
LIMIT, STARTING_LIMIT = 5.0, 30.0
ENDED_UNDER, DECIDED = 0.15, 0.9  # probabilities; the second stands for a suppressor's bare flag
LOUD_SHARE, LEVEL_RATE = 0.01, 1 / 300  # of the microphone's mean energy over 3 s
QUIET_SHARE, QUIET_HOPS = 0.001, 20  # of the same: talk is over, though its probability lingers
SUSTAINED_SHARE, RECENT_RATE = 0.9, 0.5  # of the output's energy in the last two hops
PLAYING_SHARE, PEAK_SMOOTHING = 1e-5, 0.999  # of the reference's peak: 0.4 dB a second
PAUSE_HOPS, STARTING_HOPS = 60, 45  # that end a sentence; from the start of its echo
SYLLABLE_RATE = 0.2  # of the level that `Thresholds.dbfs` is held against: 50 ms
LONGEST_MS, LOWEST_DBFS = 5000, -100


@dataclass(frozen=True)
class Thresholds:
    """How long speech must have lasted, and the level that it must have reached."""

    ms: float = 0.0
    dbfs: float | None = None

    def __post_init__(self) -> None:
        limits.number(self.ms, "interrupt_ms", 0, LONGEST_MS)
        if self.dbfs is not None:
            limits.number(self.dbfs, "interrupt_dbfs", LOWEST_DBFS, 0)


class Interruption:
    def __init__(self, setup: Setup, thresholds: Thresholds) -> None:
        self.is_raised, self._hop = False, setup.hop
        self._least_hops, self._talk_hops, self._loudest = thresholds.ms / 10, 0, 0.0
        power = 0 if thresholds.dbfs is None else 10 ** (thresholds.dbfs / 10)
        self._least_energy, self._syllable = power * setup.hop * setup.channels, 0.0
        self._sum = self._level = self._recent = self._peak = 0.0
        self._silent_hops, self._playing_hops, self._quiet_hops = PAUSE_HOPS, 0, 0

    def add(self, findings: Findings, mic: float, clean: float, reference: float) -> None:
        """Take one hop's energies."""
        self._level += LEVEL_RATE * (mic - self._level)
        self._peak = reference if reference > self._peak else PEAK_SMOOTHING * self._peak
        self._silent_hops = 0 if reference > PLAYING_SHARE * self._peak else self._silent_hops + 1
        self._playing_hops = self._playing_hops + 1 if self._silent_hops < PAUSE_HOPS else 0
        probability = findings.near_end_probability or DECIDED * findings.near_end_active
        self._quiet_hops = self._quiet_hops + 1 if clean < QUIET_SHARE * self._level else 0
        has_ended = probability < ENDED_UNDER and (self.is_raised or not self._sum)
        if has_ended or self._quiet_hops >= QUIET_HOPS:
            self.is_raised, self._talk_hops = False, 0
            self._sum = self._loudest = self._syllable = 0.0
        elif not self.is_raised:
            self._weigh(probability, clean, (findings.delay_frames or 0) / self._hop)
        self._recent += RECENT_RATE * (clean - self._recent)

    def _weigh(self, probability: float, clean: float, delay_hops: float) -> None:
        odds = max(probability, 1 / MOST_ODDS) / max(1 - probability, 1 / MOST_ODDS)
        evidence = log(odds) - NEUTRAL_LOG_ODDS
        if clean < max(LOUD_SHARE * self._level, SUSTAINED_SHARE * self._recent):
            evidence = min(evidence, 0)
        self._sum = min(max(self._sum + evidence, 0), STARTING_LIMIT)
        self._talk_hops = self._talk_hops + 1 if self._sum else 0
        self._syllable += SYLLABLE_RATE * (clean - self._syllable)
        self._loudest = max(self._loudest, self._syllable) if self._sum else 0.0
        is_starting = 0 < self._playing_hops <= STARTING_HOPS + delay_hops
        self.is_raised = (
            self._sum >= (STARTING_LIMIT if is_starting else LIMIT)
            and self._talk_hops >= self._least_hops
            and self._loudest >= self._least_energy
        )
