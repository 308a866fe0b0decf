"""The page of `cancel`: a real recording, watched block by block in constant memory."""

from collections.abc import Sequence

import numpy as np

from aecfx._util.wording import clock
from aecfx.chain import Chain
from aecfx.core.processor import Audio
from aecfx.dsp.buffers import Fifo
from aecfx.engine.stats import Stats
from aecfx.errors import AudioError
from aecfx.lab.report import markup, plots
from aecfx.lab.report.causes import NO_ECHO_ERLE_DB, likely_causes
from aecfx.lab.report.columns import decibels, step_frames
from aecfx.lab.report.evidence import LEVELS_DB, Evidence
from aecfx.lab.report.history import History, Readings, Second, step_powers
from aecfx.lab.report.markup import Html
from aecfx.lab.report.plots import COLOURS, GREY, Curve

NEAR_END_COLOUR = "#fbe9d0"
LOUDEST = 1e3  # a damaged sample must not overflow the sums


class Recorder:
    """Hand it every block with `add`, then take the `page`."""

    def __init__(self, rate_hz: int) -> None:
        plots.require_plots()
        self._rate_hz = rate_hz
        self._history, self._evidence = History(rate_hz), Evidence(rate_hz)
        self._queues: list[Fifo] = []
        self._stats: Stats | None = None
        self._seconds_done = 0

    def add(self, mic: Audio, reference: Audio, clean: Audio, stats: Stats) -> None:
        """Take the same frames of each signal, (channels, frames), and the stats after them."""
        delay_ms = np.nan if stats.delay_ms is None else stats.delay_ms
        state = np.array([stats.erle_db, delay_ms, stats.drift_ppm, stats.near_end_active], "f4")
        blocks = (mic, reference, clean, np.broadcast_to(state[:, None], (4, mic.shape[1])))
        self._queues = self._queues or [Fifo(len(block)) for block in blocks]
        for queue, block in zip(self._queues, blocks, strict=True):
            queue.push(block.copy())
        self._stats = stats
        while len(self._queues[0]) >= self._rate_hz:
            self._take(self._rate_hz)

    def _take(self, frames: int) -> None:
        *signals, state = (queue.pop(frames) for queue in self._queues)
        mic, reference, clean = (np.nan_to_num(x.clip(-LOUDEST, LOUDEST)) for x in signals)
        powers = [step_powers(signal, self._rate_hz) for signal in (mic, reference, clean)]
        readings = Readings(*powers, *state[:, :: step_frames(self._rate_hz)].copy())
        second = Second(self._seconds_done, mic, reference, clean, readings)
        self._history.add(second)
        self._evidence.add(second)
        self._seconds_done += 1

    def page(
        self, chain: Chain, *, mic_name: str, reference_name: str, warnings: Sequence[str] = ()
    ) -> str:
        if self._queues and len(self._queues[0]):
            self._take(len(self._queues[0]))
        stats, evidence, history = self._stats, self._evidence, self._history
        if stats is None or not evidence.seconds:
            raise AudioError("There is nothing to report on. Pass a recording with audio in it.")
        causes = likely_causes(evidence, stats, chain)
        removed = stats.mean_erle_db >= NO_ECHO_ERLE_DB
        amount = f"{stats.mean_erle_db:.0f} dB of" if removed else "Hardly any"
        unsure = (
            not stats.erle_s
            or evidence.mostly_near_end
            or (evidence.delay_ms is None and not removed)
        )
        spectrograms = [("Before: the microphone", history.before), ("After", history.after)]
        return markup.page(
            f"{amount} echo removed" if stats.erle_s else "The far end never talks alone",
            "neutral" if unsure else markup.tone_of(stats.mean_erle_db),
            [f"From {mic_name}, with the reference {reference_name}."],
            markup.findings("Likely causes of the echo that is left", causes),
            markup.findings("Warnings", [("", warning) for warning in warnings]),
            self._figures(stats),
            *self._curves(),
            self._timing(),
            plots.spectrograms(spectrograms, self._rate_hz, evidence.seconds, evidence.events),
            self._players(),
            markup.preset_section([(chain.description, chain)]),
        )

    def _figures(self, stats: Stats) -> Html:
        evidence = self._evidence
        delay = "not found" if evidence.delay_ms is None else f"{evidence.delay_ms:.1f} ms"

        def decibels(value: float) -> str:
            return f"{value:z.1f} dB" if stats.erle_s else "not known"

        pairs = [
            ("Echo removed while the far end talks alone", decibels(stats.mean_erle_db)),
            ("The same in its last 2 s", decibels(stats.erle_db)),
            ("Delay of the echo at the end", delay),
            ("Clock drift at the end", f"{stats.drift_ppm:+z.0f} ppm"),
            ("Length", f"{clock(evidence.seconds)} at {self._rate_hz} Hz"),
            ("Far end plays", clock(evidence.reference.active_s)),
        ]
        return markup.section("Figures", "", markup.facts(pairs))

    def _curves(self) -> list[Html]:
        times_s, readings = self._history.times_s, self._history.readings
        axis = self._evidence.seconds, self._evidence.events
        talking = Curve(times_s, readings.near_end_active, NEAR_END_COLOUR)
        erle = [Curve(times_s, readings.erle_db)]
        named = [
            ("output", readings.clean_power, COLOURS[0]),
            ("microphone", readings.mic_power, COLOURS[1]),
            ("reference", readings.reference_power, GREY),
        ]
        levels = [Curve(times_s, decibels(p).clip(LEVELS_DB[0]), colour) for _, p, colour in named]
        return [
            markup.section(
                "Echo removed",
                "The drop in level over the last 2 s in which the far end talked alone.",
                markup.legend([("echo removed", COLOURS[0]), ("near end talks", NEAR_END_COLOUR)]),
                plots.over_time(
                    "echo removed (dB)", erle, *axis, covering=plots.ERLE_RANGE_DB, shaded=talking
                ),
            ),
            markup.section(
                "Levels",
                "",
                markup.legend((name, colour) for name, _, colour in named),
                plots.over_time("level (dBFS)", levels, *axis),
            ),
        ]

    def _timing(self) -> Html:
        evidence, readings = self._evidence, self._history.readings
        if evidence.delay_ms is None:
            return markup.section("Delay and drift", "No delay was found, and so no drift.")
        axis = evidence.seconds, [event for event in evidence.events if event.label == "delay jump"]
        pictures = (
            plots.over_time(label, [Curve(self._history.times_s, values)], *axis, height_in=1.8)
            for label, values in {
                "delay (ms)": readings.delay_ms,
                "drift (ppm)": readings.drift_ppm,
            }.items()
        )
        note = "Drift is positive when the microphone's clock is the faster one."
        return markup.section("Delay and drift", note, *pictures)

    def _players(self) -> Html:
        parts = []
        excerpts = {"The start": self._history.start, "Most echo left": self._history.worst}
        for title, seconds in excerpts.items():
            if seconds:
                clips = [
                    ("Before: the microphone", np.hstack([second.mic[:1] for second in seconds])),
                    ("After", np.hstack([second.clean[:1] for second in seconds])),
                    ("Reference", np.hstack([second.reference[:2] for second in seconds])),
                ]
                end_s = min(seconds[-1].at_s + 1, self._evidence.seconds)
                heading = f"{title}: {clock(seconds[0].at_s)} to {clock(end_s)}"
                parts += [markup.tag("h3", heading), markup.players(clips, self._rate_hz)]
        return markup.section("Listen", "", *parts)
