"""One place in a series."""

from collections.abc import Callable
from time import perf_counter

from aecfx.core.processor import Audio, Capture, Setup
from aecfx.engine.switching.handover import Handover
from aecfx.engine.switching.switch import Switch

Tap = Callable[[Audio, float], None]  # gets a stage's output, and the seconds that it took


class Slot:
    """Fades from what is heard to `wanted`, which may change meanwhile. None is no plugin."""

    def __init__(self, setup: Setup, wanted: Switch | None = None) -> None:
        self.wanted, self._setup = wanted, setup
        self.tap: Tap | None = None
        self._heard: Switch | None = None
        self._handover: Handover | None = None

    @property
    def is_settled(self) -> bool:
        return self._heard is self.wanted and not self._handover

    @property
    def step(self) -> Callable[[Capture], None]:
        """The quickest way to run it as it now is."""
        if self.tap or not self.is_settled or not self._heard:
            return self.process
        return self._heard.runner.process if self._heard.is_plain else self._heard.process

    def settle(self) -> None:
        """Skip every fade."""
        self._heard, self._handover = self.wanted, None
        if self._heard:
            self._heard.is_in_use = True
            self._heard.settle()

    def process(self, capture: Capture) -> None:
        began_s = perf_counter()
        self._follow_wish()
        if handover := self._handover:
            handover.process(capture)
            if handover.is_over:
                _release(handover.old)
                self._heard, self._handover = handover.new, None
        elif self._heard:
            self._heard.process(capture)
        if self.tap:
            self.tap(capture.signal, perf_counter() - began_s)

    def _follow_wish(self) -> None:
        handover, wanted = self._handover, self.wanted
        if handover and handover.is_learning and handover.new is not wanted:
            _release(handover.new)
            self._handover = None
        # A stage that has been moved is first faded out of its old place.
        if not self._handover and wanted is not self._heard and not (wanted and wanted.is_in_use):
            self._handover = Handover(self._heard, wanted, self._setup)
            if wanted:
                wanted.is_in_use = True


def _release(switch: Switch | None) -> None:
    if switch:
        switch.is_in_use = False
