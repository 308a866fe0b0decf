"""Keeps the room through a jump of the delay, as when either device loses a buffer.

By the time that a jump is noticed, the filter has begun to unlearn the room. So a recent good
filter is kept, and while the present one is suspect, tried against the microphone at every lag.
"""

import numpy as np

from aecfx import Audio
from aecfx_plugins._shared.backup import BackupFilter
from aecfx_plugins.kalman import tuning
from aecfx_plugins.kalman.lag_search import find_lag
from aecfx_plugins.kalman.path_change import forget
from aecfx_plugins.kalman.step import GOOD, NOTHING, SUSPECT, Filter
from aecfx_plugins.kalman.taps import shift


class JumpRecovery:
    """It counts only the hops in which something is played."""

    def __init__(self, state: Filter, hop: int) -> None:
        self._state, self._hop = state, hop
        self._backup: BackupFilter | None = None
        self._suspect_hops: int | None = None  # since the search began
        self._hops_to_save = tuning.SAVE_EVERY_HOPS
        self._good_hops = 0
        self._may_search = False  # once for each backup, so that a poor device costs little

    @property
    def is_empty(self) -> bool:
        return self._backup is None

    def observe(self, verdict: int) -> int:
        """Take what a hop says of the filter. Return on how many hops to search now, or 0."""
        self._good_hops = self._good_hops + 1 if verdict == GOOD else 0
        if self._suspect_hops is not None:
            self._suspect_hops = hops = self._suspect_hops + 1
            if hops > tuning.TRY_AFTER_HOPS[-1] or self._good_hops > tuning.RECOVERED_HOPS:
                self._suspect_hops, self._may_search = None, hops <= tuning.TRY_AFTER_HOPS[-1]
            return min(hops + tuning.NOTICE_HOPS, tuning.TRIAL_HOPS) * (
                hops in tuning.TRY_AFTER_HOPS
            )
        if verdict == SUSPECT and self._may_search:
            self.begin_search()
        elif verdict not in (NOTHING, SUSPECT):
            self._hops_to_save -= 1
            if self._hops_to_save <= 0:
                self.save()
        return 0

    def begin_search(self) -> None:
        self._suspect_hops, self._good_hops = None if self.is_empty else 0, 0

    def search(self, mic: Audio, reference: Audio, least_match: float) -> float | None:
        """By how many frames the echo is later than the backup has it, if that can be told."""
        if self._backup is None:
            return None
        filters = self._backup.weights, self._state.paths.weights
        lag_hops = find_lag(
            np.stack([w[: tuning.MAIN_PARTITIONS] for w in filters]), mic, reference, least_match
        )
        return None if lag_hops is None else lag_hops * self._hop

    def restore(self, shift_frames: float) -> None:
        state, paths = self._state, self._state.paths
        if self._backup is not None:
            paths.weights[: paths.active], paths.active = 0, len(self._backup.weights)
            self._backup.restore()
        shift(paths.weights[: paths.active], shift_frames, self._hop)
        forget(state.path_change)
        state.tracker.gain = state.tracker.mean = state.monitor.fade = 1.0
        state.tracker.variance = tuning.MOST_GAIN_NOISE
        state.monitor.error = state.monitor.benefit = state.monitor.weight = 0.0
        state.reuse.held_hops = 0
        # The backup stays, so that a false find can be undone by the next search.
        self._suspect_hops, self._hops_to_save = None, tuning.SAVE_EVERY_HOPS
        self._may_search = True

    def shift(self, frames: int) -> None:
        """Make the paths so much later, as the aligner's move of the reference has done."""
        paths = self._state.paths
        shift(paths.weights[: paths.active], frames, self._hop)
        if self._backup is not None:
            shift(self._backup.weights, frames, self._hop)

    def save(self) -> None:
        paths = self._state.paths
        self._backup = BackupFilter(paths.weights[: paths.active], paths.covariance[: paths.active])
        self._hops_to_save, self._may_search = tuning.SAVE_EVERY_HOPS, True
