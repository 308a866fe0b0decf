"""Tells whether the machine kept up with real time while a live test ran."""

from threading import Event, Thread
from time import monotonic

TICK_S = 0.005
STALL_S = 0.03  # three hops: enough for a sound server to lose audio on its own


class StallMeter:
    """A thread that only sleeps, so the code under test cannot make it late."""

    def __enter__(self):
        self.longest_s, self._stopped = 0.0, Event()
        Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stopped.set()

    def has_stalled(self, _failure):
        return self.longest_s > STALL_S

    def _watch(self):
        before_s, stopped = monotonic(), self._stopped
        while not stopped.wait(TICK_S):
            before_s, late_s = monotonic(), monotonic() - before_s - TICK_S
            self.longest_s = max(self.longest_s, late_s)
