"""Tells whether the machine kept up with real time while a live test ran."""

import os
import subprocess
import sys
from contextlib import suppress
from select import select
from time import monotonic

TICK_S = 0.005
STALL_S = 0.03  # three hops: enough for a sound server to lose audio on its own
PRIORITY = 10  # over the audio thread's, so that even a spinning product cannot make it late


class StallMeter:
    """A process that only sleeps. It says when it has overslept, and ends with its input."""

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process, self._said = subprocess.Popen([sys.executable, __file__], **pipes), None
        return self

    def __exit__(self, *_):
        if self._said is None:
            self._said = self._process.communicate()[0]

    def has_stalled(self, _failure):
        self.__exit__()
        return bool(self._said)


if __name__ == "__main__":
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITY))
    before_s = monotonic()
    while not select([sys.stdin], [], [], TICK_S)[0]:
        if (late_s := monotonic() - before_s - TICK_S) > STALL_S:
            print(late_s)
            break
        before_s = monotonic()
