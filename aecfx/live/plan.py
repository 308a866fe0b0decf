"""What a run has been asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from aecfx.core.processor import Setup
from aecfx.engine.interruption import Thresholds
from aecfx.live.roles import MIC, OUTPUT


@dataclass(frozen=True)
class Plan:
    setup: Setup
    wanted: Mapping[str, int | str | None]  # a device for each role; None follows the default
    is_virtual: bool = False
    is_persistent: bool = False  # it outlives its devices, and may sleep
    latency_s: float | None = None
    duration_s: float | None = None
    folder: Path | None = None  # to record into
    thresholds: Thresholds = field(default_factory=Thresholds)
    remembers_room: bool = False

    def setup_of(self, role: str) -> Setup:
        """With the number of channels that the role's device carries."""
        setup = self.setup
        return setup if role in (MIC, OUTPUT) else replace(setup, channels=setup.speakers)
