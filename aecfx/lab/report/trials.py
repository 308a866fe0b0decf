"""The page of `simulate` and of `compare`."""

from collections.abc import Sequence

import numpy as np

from aecfx._util.wording import clock
from aecfx.lab.comparison import Result, figure_keys, ranking_table
from aecfx.lab.conversations.scenes import Conversation
from aecfx.lab.report import markup, plots
from aecfx.lab.report.columns import BANDS, Columns, band_powers
from aecfx.lab.report.markup import Html
from aecfx.lab.report.plots import COLOURS, Curve
from aecfx.lab.scene import Scene
from aecfx.lab.scores import FIGURES, played_coherence, shown
from aecfx.lab.signals import Signal
from aecfx.lab.trial import Trial

Named = Sequence[tuple[str, Trial]]

CLIP_S = 30.0
LEAD_IN_S = 5.0  # of a clip, before the first event
MOST_SPECTROGRAMS = 3  # of outputs


def trials_page(results: Sequence[Result], sources: Sequence[tuple[str, str]] = ()) -> str:
    """`results` are ranked, best first. `sources` says what the scene was made of."""
    named = [(result.name, result.trial) for result in results if result.trial][: len(COLOURS)]
    best, scene = results[0], named[0][1].scene
    return markup.page(
        _verdict(results, scene),
        "neutral" if scene.headset else markup.tone_of(best.scores["mean_erle_db"]),
        [_remark(best, scene)],
        _figures(results),
        markup.findings("Failed", [(each.name, each.error) for each in results if each.error]),
        *_curves(named, scene),
        _spectrograms(named[:MOST_SPECTROGRAMS], scene),
        _players(named, scene),
        markup.section("Scene", "", markup.facts([*sources, *_conditions(scene)])),
        markup.preset_section([(result.name, result.chain) for result in results]),
    )


def _verdict(results: Sequence[Result], scene: Scene) -> str:
    name, mean_db = results[0].name, results[0].scores["mean_erle_db"]
    if scene.headset:
        return f"With no echo to remove, {name} leaves {-mean_db:z.1f} dB more than the noise"
    if len(results) == 1 or results[1].error:
        return f"{name} removes {mean_db:z.0f} dB of echo on average"
    lead_db = mean_db - results[1].scores["mean_erle_db"]
    return f"{name} removes the most echo: {mean_db:.1f} dB, {lead_db:.1f} dB ahead of the next"


def _remark(best: Result, scene: Scene) -> str:
    scores, parts = best.scores, []
    if "steady_erle_db" in scores and not scene.headset:
        parts.append(f"{scores['steady_erle_db']:z.0f} dB once settled")
        for _, label in scene.events:
            when = "in" if label == "double talk" else "after the"
            parts.append(f"{scores[label.replace(' ', '_') + '_erle_db']:z.0f} dB {when} {label}")
    if "near_pesq" in scores:
        parts.append(f"near-end PESQ {scores['near_pesq']:.2f}")
    return "; ".join([*parts, f"{scores['x_realtime']:.0f} times real time"]) + "."


def _figures(results: Sequence[Result]) -> Html:
    if len(results) == 1:
        scores = results[0].scores
        pairs = [(FIGURES[key].meaning, shown(scores, key)) for key in scores]
        return markup.section("Figures", "", markup.facts(pairs))
    keys = figure_keys(results)
    meanings = markup.facts((FIGURES[key].meaning, FIGURES[key].heading) for key in keys)
    return markup.section(
        "Ranking",
        "By the mean echo removed, in dB.",
        markup.table(*ranking_table(results)),
        markup.tag("details", markup.tag("summary", "What the columns mean"), meanings),
    )


def _curves(named: Named, scene: Scene) -> list[Html]:
    drawn = [(name, trial, colour) for (name, trial), colour in zip(named, COLOURS, strict=False)]
    legend = markup.legend((name, colour) for name, _, colour in drawn) if len(named) > 1 else ""
    window_s = max(1.0, scene.seconds / 100)
    erle = [Curve(*trial.erle_curve(window_s), colour) for _, trial, colour in drawn]
    plot = plots.over_time(
        "echo removed (dB)",
        erle,
        scene.seconds,
        scene.events,
        height_in=3.2,
        covering=plots.ERLE_RANGE_DB,
    )
    note = (
        f"Over the last {window_s:.2g} s, counted down to the room's noise and no further. "
        "In double talk, harm done to the near-end talker counts as echo that is left."
    )
    sections = [markup.section("Echo removed", note, legend, plot)]

    errors = [Curve(trial.times_s, trial.misalignment_db, colour) for _, trial, colour in drawn]
    if any(np.isfinite(curve.y).any() for curve in errors):
        plot = plots.over_time("misalignment (dB)", errors, scene.seconds, scene.events)
        note = "How far the filter is from the true room. Lower survives a talker change better."
        sections.append(markup.section("Misalignment", note, legend, plot))
    if scene.speakers > 1:
        plot = plots.coherence_plot([Curve(*played_coherence(t), colour) for _, t, colour in drawn])
        note = "Of the first two loudspeakers. At 1, no canceller can tell their paths apart."
        sections.append(markup.section("Coherence", note, legend, plot))
    return sections


def _spectrograms(named: Named, scene: Scene) -> Html:
    def columns(audio: Signal) -> Columns:
        spectrogram = Columns(BANDS, scene.rate_hz)
        spectrogram.add(band_powers(audio, scene.rate_hz))
        return spectrogram

    shown_signals = [(name, columns(audio)) for name, audio in _before_and_after(named)]
    return plots.spectrograms(shown_signals, scene.rate_hz, scene.seconds, scene.events)


def _players(named: Named, scene: Scene) -> Html:
    first = named[0][1]
    clips = [(name, audio[:1]) for name, audio in _before_and_after(named)]
    if first.recording.near.any():
        clips.append(("The near-end talker alone", first.recording.near[:1]))
    clips += [("Far end", scene.far), (f"Loudspeakers: {named[0][0]}", first.played)]
    event_s = scene.events[0].at_s if scene.events else 0.0
    start_s = max(0.0, min(event_s - LEAD_IN_S, scene.seconds - CLIP_S))
    end_s = min(start_s + CLIP_S, scene.seconds)
    cut = [(name, audio[scene.span(start_s, end_s)]) for name, audio in clips]
    note = f"From {clock(start_s)} to {clock(end_s)}, compressed."
    return markup.section("Listen", note, markup.players(cut, scene.rate_hz))


def _before_and_after(named: Named) -> list[tuple[str, Signal]]:
    outputs = [(f"After: {name}", trial.clean) for name, trial in named]
    return [("Before: the microphone", named[0][1].recording.mic), *outputs]


def _conditions(scene: Scene) -> list[tuple[str, str]]:
    values: list[tuple[str, object, str]] = [
        ("Length", scene.seconds, "{:g} s"),
        ("Sample rate", scene.rate_hz, "{} Hz"),
        ("Loudspeakers", scene.speakers, "{}"),
        ("Microphones", scene.mics, "{}"),
    ]
    linear_room = [
        ("Headset", scene.headset or None, "no echo"),
        ("Delay", scene.delay_ms, "{:g} ms"),
        ("Delay after the jump", scene.delay_jump and scene.delay_jump[1], "{:g} ms"),
        ("Clock drift", scene.drift_ppm or None, "{:+g} ppm"),
        ("Loudspeakers saturate", scene.saturation_db, "{:g} dB over their RMS"),
        ("Microphones clip", scene.clip_dbfs, "{:g} dBFS"),
        ("Noise over the echo", scene.noise_db, "{:g} dB"),
        ("Near end over the echo", None if scene.near is None else scene.near_db, "{:g} dB"),
        *((label.capitalize(), at_s, "at {:g} s") for at_s, label in scene.events),
    ]
    values += [] if isinstance(scene, Conversation) else linear_room
    values.append(("Seed", scene.seed, "{}"))
    return [(name, form.format(value)) for name, value, form in values if value is not None]
