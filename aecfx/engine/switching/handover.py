"""From one opened plugin to another. Either may be none, which passes the audio as it is."""

from copy import copy

from aecfx.core.plugin import Canceller
from aecfx.core.processor import Capture, Setup
from aecfx.engine.sanitising import energy_of
from aecfx.engine.switching.fade import FADE_S, Fade, blend
from aecfx.engine.switching.scope import aligns, forget
from aecfx.engine.switching.switch import Switch

OPENING_S = 0.005  # in which a new effect's input rises, or its memory would hold a click
LONGEST_LEARNING_HOPS, LEAST_LEARNING_HOPS = 300, 2
LITTLE_MORE, CLEARLY_LESS = 2.0, 0.25  # in energy
ENERGY_SMOOTHING = 0.9


class Handover:
    """Both run on the same input. The new one is unheard until it has something to give."""

    def __init__(self, old: Switch | None, new: Switch | None, setup: Setup) -> None:
        self.old, self.new = old, new
        self._opening = Fade(OPENING_S * setup.rate_hz)
        wait_frames = round(OPENING_S * setup.rate_hz) + new.latency if new else 0
        self._fade, self._has_begun = Fade(FADE_S * setup.rate_hz, wait_frames), False
        both_cancel = all(one and isinstance(one.plugin, Canceller) for one in (old, new))
        self.is_learning = both_cancel and not (new and new.is_urgent)
        self._hops, self._energies = 0, [0.0] * 3

    @property
    def is_over(self) -> bool:
        return self._fade.has_reached(is_up=True)

    def process(self, capture: Capture) -> None:
        other = copy(capture)
        other.signal, other.findings = capture.signal.copy(), copy(capture.findings)
        if self.is_learning:
            return self._learn(capture, other)
        if self.old and not self._has_begun:
            self._let_go(capture, self.old)
        self._has_begun, frames = True, capture.signal.shape[1]
        if self.new:
            if not self.new.runner.needs_reference:
                capture.signal = capture.signal * self._opening.advance(frames)
            self.new.process(capture)
        if self.old:
            self.old.process(other)
        return blend(capture, other, 1 - self._fade.advance(frames))

    def _let_go(self, capture: Capture, old: Switch) -> None:
        held_frames = round(capture.findings.reference_delay_frames)
        if aligns(old.plugin) and held_frames and not (self.new and self.new.is_urgent):
            capture.realigned, capture.path_shift = True, held_frames
        forget(capture.findings, old.plugin)

    def _learn(self, capture: Capture, other: Capture) -> None:
        """A canceller waits until it leaves little more echo than the one that it replaces."""
        assert self.old is not None
        assert self.new is not None
        given = capture.signal
        self.new.process(other)
        self.old.process(capture)
        self._hops += 1
        self._energies = mic, old, new = [
            ENERGY_SMOOTHING * summed + energy_of(audio)
            for summed, audio in zip(
                self._energies, (given, capture.signal, other.signal), strict=True
            )
        ]
        is_proven = self.new.knows_room or old < CLEARLY_LESS * mic
        is_ready = is_proven and new <= LITTLE_MORE * old and self._hops >= LEAST_LEARNING_HOPS
        has_no_rival = capture.findings.converged is False
        self.is_learning = not (is_ready or has_no_rival or self._hops >= LONGEST_LEARNING_HOPS)
