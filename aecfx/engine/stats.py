"""What a stream reports about itself."""

from dataclasses import dataclass
from math import log10

ERLE_MEMORY_HOPS = 200  # 2 s of far-end talk
ECHO_LASTS_HOPS = 30  # the microphone holds echo for so long after the reference has stopped
ACTIVE_SHARE_OF_PEAK = 1e-3  # a reference 30 dB under its recent peak is a pause
PEAK_DECAY = 0.999  # a hop: 0.4 dB a second
SILENT_ENERGY = 1e-9


@dataclass(frozen=True, slots=True)
class Stats:
    """A snapshot of `Stream.stats`."""

    erle_db: float  # drop in level over the last 2 s in which the far end talked alone
    mean_erle_db: float  # the same since the start
    delay_ms: float | None  # of the echo; None until it is found, negative if the reference is late
    drift_ppm: float  # positive when the microphone's clock is the faster one
    converged: bool
    near_end_active: bool
    faults: tuple[str, ...]
    near_end_probability: float = 0.0  # that someone talks at the near end; it needs a suppressor
    interrupting: bool = False  # that talk has lasted long enough to act on


class ErleMeter:
    """Compares the energy going in and coming out while only the far end talks."""

    def __init__(self) -> None:
        self._recent_in = self._recent_out = self._total_in = self._total_out = SILENT_ENERGY
        self._reference_peak = SILENT_ENERGY / ACTIVE_SHARE_OF_PEAK
        self._hops_left = 0

    def add(self, mic: float, clean: float, reference: float, near_end_active: bool) -> None:
        """Take one hop's energies."""
        if reference > ACTIVE_SHARE_OF_PEAK * self._reference_peak + SILENT_ENERGY:
            if reference > self._reference_peak:
                self._reference_peak = reference
            self._hops_left = ECHO_LASTS_HOPS
        self._reference_peak = PEAK_DECAY * self._reference_peak + SILENT_ENERGY
        self._hops_left -= 1
        if self._hops_left > 0 and not near_end_active:
            self._recent_in += mic + SILENT_ENERGY - self._recent_in / ERLE_MEMORY_HOPS
            self._recent_out += clean + SILENT_ENERGY - self._recent_out / ERLE_MEMORY_HOPS
            self._total_in += mic
            self._total_out += clean

    @property
    def recent_db(self) -> float:
        return 10 * log10(self._recent_in / self._recent_out)

    @property
    def mean_db(self) -> float:
        return 10 * log10(self._total_in / self._total_out)
