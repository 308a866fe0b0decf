"""The threads of one run: when one of them fails, all stop."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any

SWITCH_INTERVAL_S = 1e-4
REAL_TIME_PRIORITY = 4  # just under PulseAudio's own


class ThreadGroup:
    def __init__(self) -> None:
        self.stopped = Event()
        self.failure: Exception | None = None  # the first
        self.on_stop: Callable[[], None] | None = None  # for threads in another process

    def spawn(
        self, work: Callable[..., object], *arguments: Any, then: Callable[[], None] | None = None
    ) -> Thread:
        """`then` is called once the work has ended, and any failure of it has been noted."""

        def guarded() -> None:
            try:
                work(*arguments)
            except Exception as error:
                self.stop(error)
            if then is not None:
                then()

        thread = Thread(target=guarded, name=f"aecfx {work.__name__}", daemon=True)
        thread.start()
        return thread

    def stop(self, failure: Exception | None = None) -> None:
        self.failure = self.failure or failure
        self.stopped.set()
        if on_stop := self.on_stop:
            on_stop()

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


def ask_for_real_time() -> None:
    """For this thread. Most systems allow it only to some users, and some do not have it."""
    with suppress(AttributeError, OSError):
        policy = os.SCHED_RR | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, policy, os.sched_param(REAL_TIME_PRIORITY))


@contextmanager
def prompt_threads() -> Iterator[None]:
    """Keep the interpreter from holding up the audio.

    A busy Python thread may keep the lock for 5 ms whenever a kernel gives it up, and a full
    collection of what numba has loaded stops every thread for longer than a device's buffer.
    """
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval_s)
