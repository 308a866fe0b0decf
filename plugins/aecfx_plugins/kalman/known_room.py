"""A room from another stream, on trial. If it fails, the filter starts cold, as it would have."""

from aecfx import Audio
from aecfx_plugins._simd.struct import copy_into
from aecfx_plugins.kalman import tuning
from aecfx_plugins.kalman.jump_recovery import JumpRecovery
from aecfx_plugins.kalman.step import Filter
from aecfx_plugins.kalman.warm_start import Covariance, start_warm


class KnownRoom:
    """It lasts until the filter has once been good."""

    def __init__(
        self, state: Filter, recovery: JumpRecovery, taps: Audio, covariance: Covariance | None
    ) -> None:
        self._state, self._recovery, self._room = state, recovery, (taps, covariance)
        partitions, speakers = state.paths.weights.shape[:2]
        self._shape = speakers, partitions, taps.shape[1] // partitions
        self._retry_peak = float("inf")
        self._has_moved = False  # in the reference, so that the taps no longer hold
        self._start()

    def retry_if_louder(self) -> None:
        """It may have failed only on the noise before the far end's first word."""
        if self._state.path_gain.peak > self._retry_peak and not self._has_moved:
            copy_into(self._state, Filter(*self._shape))
            self._retry_peak = float("inf")
            self._start()

    def give_up(self) -> None:
        """It stays as the backup, since it may yet fit at another delay."""
        self._retry_peak = tuning.RETRY_RISE * self._state.path_gain.peak
        copy_into(self._state, Filter(*self._shape))
        self._recovery.begin_search()

    def follow_move(self, is_restored: bool) -> None:
        """Found at another delay, it is trusted as at the start, and tried anew."""
        self._has_moved = True
        if is_restored:
            state, probation = self._state, self._state.probation
            state.path_gain.active_hops = tuning.START_HOPS
            state.path_gain.gain[:] = probation.path_gain[:] = self._path_gain
            probation.is_open, probation.vain_hops = True, 0

    def _start(self) -> None:
        start_warm(self._state, *self._room, self._shape[2])
        self._path_gain = self._state.probation.path_gain.copy()
        self._recovery.save()
