"""What has become of a piece of audio that was handed to `Session.play`."""

import asyncio
from collections.abc import Callable, Generator
from threading import Event
from time import monotonic
from typing import Any

POLL_S = 0.01


class Playback:
    """`await` it, or call `wait`. Either says whether it was played to its end."""

    def __init__(
        self, start_s: float, end_s: float, played_s: Callable[[], float], ended: Event
    ) -> None:
        self._start_s, self._end_s, self._played_s, self._ended = start_s, end_s, played_s, ended
        self.dropped = False

    @property
    def heard_s(self) -> float:
        """How much of it has been played. After a drop, that includes what the device has taken."""
        reached_s = self._end_s if self.dropped else min(self._played_s(), self._end_s)
        return max(reached_s - self._start_s, 0.0)

    @property
    def done(self) -> bool:
        """It has been played, or dropped, or the session has ended."""
        return self.dropped or self._is_whole() or self._ended.is_set()

    def wait(self, timeout_s: float | None = None) -> bool:
        began_s = monotonic()
        while not self.done and (timeout_s is None or monotonic() < began_s + timeout_s):
            self._ended.wait(POLL_S)
        return self._is_whole()

    def __await__(self) -> Generator[Any, None, bool]:
        while not self.done:
            yield from asyncio.sleep(POLL_S).__await__()
        return self._is_whole()

    def _is_whole(self) -> bool:
        return not self.dropped and self._played_s() >= self._end_s

    def _cut(self, at_s: float) -> None:
        if at_s < self._end_s:
            self._end_s, self.dropped = at_s, True
