"""What a stream reports about itself."""

from dataclasses import dataclass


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
    erle_s: float = 0.0  # of far-end talk that the two ERLE figures rest on; 0 if they are unknown
