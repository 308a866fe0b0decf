"""The last hops of a call, kept only while a client keeps asking for them."""

from collections import deque

from aecfx.live.recorder import Take

KEPT_HOPS = 300


class RecentTakes:
    def __init__(self) -> None:
        self.wanted_hops = 0  # more
        self._takes, self._count = deque[tuple[int, Take]](maxlen=KEPT_HOPS), 0

    def add(self, take: Take) -> None:
        """From the audio thread."""
        self._takes.append((self._count, take))
        self._count, self.wanted_hops = self._count + 1, self.wanted_hops - 1
        if not self.wanted_hops:
            self._takes.clear()
            self._count += KEPT_HOPS  # so that a client sees a gap

    def since(self, number: int | None) -> tuple[int, list[Take]]:
        """The number of the next hop, and those from `number` on."""
        self.wanted_hops, count, held = KEPT_HOPS, self._count, self._takes.copy()
        takes = [take for own, take in held if number is not None and number <= own < count]
        return count, takes
