"""The buffer of an output: as short as the machine allows, whatever the two clocks do."""

from collections import deque
from math import copysign, inf

import numpy as np

from aecfx.core.processor import Audio
from aecfx.engine.sanitising import clip
from aecfx.live.port import Port
from aecfx.live.ring import Ring, Tap

WINDOW_S = 0.25  # the buffer's lowest level is taken over so long
REMEMBERED_WINDOWS = 16  # two devices' bursts slide past each other for seconds
SPEED_CHANGE = 1e-3  # 1.7 cents, and three times the largest drift that is cancelled
TOLERANCE_S = 0.005
BACKLOG_S = 0.015  # more excess than this, for two windows, is cut out instead of played faster
LONGEST_S = 0.25  # of the cushion, and of what may stand above it
GROWTH, SHRINKAGE, CALM_S = 1.5, 0.8, 15.0  # of the cushion: at an xrun, and after so long without
STARTING_S = 0.5  # a device's first, uneven requests are no xruns


def crossfade(old: Audio, new: Audio, start: float = 0.0, end: float = 1.0) -> Audio:
    """Blend two blocks along the part of a raised cosine from `start` to `end`."""
    progress = np.linspace(start, end, old.shape[1], endpoint=False, dtype=np.float32)
    return old + (new - old) * np.sin(np.pi / 2 * progress) ** 2


class Playout:
    """Holds `cushion_s` in a port's buffer at its lowest. `played` is what the device plays."""

    def __init__(self, channels: int, rate_hz: int, least_s: float, is_steered: bool) -> None:
        """`is_steered` is for a writer with a clock of its own, and not one that asks for room."""
        self.played, self._queue = Ring(channels, rate_hz), Ring(channels, rate_hz)
        self.port: Port | None = None
        self.cushion_s, self.xruns = least_s, 0
        self._tap, self._rate_hz = Tap(self._queue, rate_hz), rate_hz
        self._least_s, self._is_steered, self._port_xruns = least_s, is_steered, 0
        self._began_s = self._calm_since_s = self._dry_at_s = self._window_end_s = self._cut_s = 0.0
        self._lowest_s, self._excesses_s = inf, deque([0.0], REMEMBERED_WINDOWS)
        self._first_cut: Audio | None = None

    def has_room(self, port: Port) -> bool:
        port.rings_for_room = True
        return port.queued_frames() <= self.cushion_s * self._rate_hz

    def write(self, port: Port, audio: Audio, now_s: float) -> None:
        level_s = port.queued_frames() / self._rate_hz
        if port is not self.port or port.xruns != self._port_xruns:
            level_s = self._refill(port, level_s, now_s)
        elif now_s > self._calm_since_s + CALM_S:
            self.cushion_s = max(SHRINKAGE * self.cushion_s, self._least_s)
            self._calm_since_s = now_s
        if self._is_steered:
            self._steer(level_s, now_s)
        if self._cut_s > 0 or level_s > self.cushion_s + LONGEST_S:
            self._first_cut = audio.copy() if self._first_cut is None else self._first_cut
            self._cut_s -= audio.shape[1] / self._rate_hz
            return
        if self._first_cut is not None:
            audio, self._first_cut = crossfade(self._first_cut, audio), None
        self._queue.write(audio)
        clip(audio := self._tap.read(max(self._tap.available, 0)))
        self._send(port, audio)
        port.has_flowed, self._dry_at_s = True, now_s + level_s + audio.shape[1] / self._rate_hz

    def _refill(self, port: Port, level_s: float, now_s: float) -> float:
        """At the start, and when the device has run dry. Return the new level."""
        if port is not self.port:
            self.port, self._began_s = port, now_s
        else:
            self.played.write(self._silence(min(now_s - self._dry_at_s, 1.0)))
        if now_s > self._began_s + STARTING_S:
            self.xruns, self.cushion_s = self.xruns + 1, min(GROWTH * self.cushion_s, LONGEST_S)
        self._port_xruns, self._calm_since_s, self._cut_s = port.xruns, now_s, 0.0
        self._lowest_s, self._window_end_s = inf, now_s + WINDOW_S
        self._excesses_s = deque([0.0], REMEMBERED_WINDOWS)
        self._send(port, self._silence(self.cushion_s - level_s))
        return max(self.cushion_s, level_s)

    def _steer(self, level_s: float, now_s: float) -> None:
        """Set the speed, or begin a cut, from the lowest level of each window."""
        self._lowest_s, tap, excesses_s = min(self._lowest_s, level_s), self._tap, self._excesses_s
        if now_s < self._window_end_s:
            return
        excesses_s.append(self._lowest_s - self.cushion_s)
        self._lowest_s, self._window_end_s = inf, now_s + WINDOW_S
        if (backlog_s := min(excesses_s[-1], excesses_s[-2])) > BACKLOG_S:
            self._cut_s = backlog_s - TOLERANCE_S
            excesses_s.append(0.0)
        elif abs(excess_s := min(excesses_s)) > TOLERANCE_S:
            tap.speed = 1 + copysign(SPEED_CHANGE, excess_s)
        elif excess_s * (tap.speed - 1) <= 0:  # the level has come back
            tap.speed = 1.0

    def _send(self, port: Port, audio: Audio) -> None:
        port.write(audio)
        self.played.write(audio)

    def _silence(self, seconds: float) -> Audio:
        return np.zeros((self.played.channels, max(round(seconds * self._rate_hz), 0)), np.float32)
