"""The figures of a trial, as the tables and reports show them."""

import logging
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from aecfx.errors import AudioError, MissingDependencyError
from aecfx.lab import metrics
from aecfx.lab.conversations.scenes import Conversation, is_talking
from aecfx.lab.signals import Signal, rms
from aecfx.lab.trial import Trial

Scores = dict[str, float]  # holds only the figures that apply

STRETCH_S = 3.0  # of the start, the steady state and the time after an event
PAUSE_SHARE_OF_RMS = 0.03  # a second that is 30 dB under the rest holds nothing to remove
SPEECH_BAND_HZ = (300, 4000)
COHERENCE_FRAME_S = 0.032
DECIMALS = 3


class Figure(NamedTuple):
    heading: str
    meaning: str
    form: str = ".1f"


FIGURES = {
    "mean_erle_db": Figure("mean", "Echo removed, mean of every second (dB)"),
    "far_end_erle_db": Figure("alone", "Echo removed while only the far end talks (dB)"),
    "start_erle_db": Figure("start", "Echo removed in the first 3 s (dB)"),
    "steady_erle_db": Figure("steady", "Echo removed once settled (dB)"),
    "talker_change_erle_db": Figure("talker", "Echo removed for 3 s after the talker change (dB)"),
    "path_change_erle_db": Figure("path", "Echo removed for 3 s after the path change (dB)"),
    "delay_jump_erle_db": Figure("jump", "Echo removed for 3 s after the delay jump (dB)"),
    "double_talk_erle_db": Figure("double", "Echo removed in double talk, less harm done (dB)"),
    "near_pesq": Figure("near", "PESQ of the near-end talker (1 to 4.64)", ".2f"),
    "near_level_db": Figure("level", "Output level over the near-end talker's (dB)", "+z.1f"),
    "played_pesq": Figure("played", "PESQ of the loudspeaker signals (1 to 4.64)", ".2f"),
    "coherence": Figure("coh.", "Coherence of the first two loudspeakers (0 to 1)", ".2f"),
    "misalignment_db": Figure("misal.", "Misalignment of the filter at the end (dB)"),
    "x_realtime": Figure("speed", "Speed (times real time)", ".0f"),
    "playback_latency_ms": Figure("out ms", "Playback latency (ms)"),
    "capture_latency_ms": Figure("in ms", "Capture latency (ms)"),
}


def shown(scores: Scores, key: str) -> str:
    return format(scores[key], FIGURES[key].form) if key in scores else "-"


def score(trial: Trial) -> Scores:
    """The PESQ figures are left out where the `lab` extra is missing, or nobody speaks."""
    scene = trial.scene
    scores = _turn_scores(trial) if isinstance(scene, Conversation) else _event_scores(trial)
    scores["mean_erle_db"] = _mean_erle_db(trial)
    if trial.chain.playback:
        scores["played_pesq"] = _pesq(scene.far, trial.played, scene.rate_hz)
    if scene.speakers > 1:
        hz, coherence = played_coherence(trial)
        scores["coherence"] = coherence[
            (hz >= SPEECH_BAND_HZ[0]) & (hz <= SPEECH_BAND_HZ[1])
        ].mean()
    scores["misalignment_db"] = trial.misalignment_db[-1]
    scores["x_realtime"] = trial.x_realtime
    scores["playback_latency_ms"] = trial.playback_latency_ms
    scores["capture_latency_ms"] = trial.capture_latency_ms
    known = [key for key in FIGURES if np.isfinite(scores.get(key, np.nan))]
    return {key: round(float(scores[key]), DECIMALS) for key in known}


def mean_scores(each: Sequence[Scores]) -> Scores:
    """Each figure's mean over the trials that have it."""
    found = {key: [scores[key] for scores in each if key in scores] for key in FIGURES}
    return {key: round(float(np.mean(some)), DECIMALS) for key, some in found.items() if some}


def _mean_erle_db(trial: Trial) -> float:
    scene, echo = trial.scene, trial.recording.echo
    pause_rms = PAUSE_SHARE_OF_RMS * rms(echo)
    seconds = [s for s in range(int(scene.seconds)) if rms(echo[scene.span(s, s + 1)]) >= pause_rms]
    return float(np.mean([trial.erle_db(s, s + 1) for s in seconds or [0]]))


def _turn_scores(trial: Trial) -> Scores:
    """For a conversation, in which either side talks when it likes."""
    recording = trial.recording
    far, near = is_talking(recording.echo), is_talking(recording.near)
    before, after = recording.mic - recording.near, trial.clean - recording.near
    scores = _near_scores(recording.near[:, near], trial.clean[:, near], trial.scene.rate_hz)
    for key, when in (("far_end_erle_db", far & ~near), ("double_talk_erle_db", far & near)):
        if when.any():  # the playback side may have silenced the loudspeakers
            scores[key] = metrics.erle_db(before[:, when], after[:, when], recording.noise[:, when])
    return scores


def _near_scores(near: Signal, clean: Signal, rate_hz: int) -> Scores:
    level_db = metrics.level_change_db(near, clean)
    return {"near_level_db": level_db, "near_pesq": _pesq(near, clean, rate_hz)}


def _event_scores(trial: Trial) -> Scores:
    scene = trial.scene
    settled_s = next((at_s for at_s, _ in scene.events if at_s >= STRETCH_S), scene.seconds)
    scores = {
        "start_erle_db": trial.erle_db(0, STRETCH_S),
        "steady_erle_db": trial.erle_db(max(settled_s / 2, settled_s - STRETCH_S), settled_s),
    }
    for at_s, label in scene.events:
        end_s = None if label == "double talk" else at_s + STRETCH_S
        scores[f"{label.replace(' ', '_')}_erle_db"] = trial.erle_db(at_s, end_s)
    if scene.near is not None:
        talk = scene.span(scene.near_start_s)
        scores |= _near_scores(trial.recording.near[talk], trial.clean[talk], scene.rate_hz)
    return scores


def played_coherence(trial: Trial) -> tuple[Signal, Signal]:
    """Over the longer turn alone: a change of talker would itself lower the estimate."""
    scene = trial.scene
    change_s = scene.talker_change_s or 0.0
    turn = scene.span(0, change_s) if change_s >= scene.seconds / 2 else scene.span(change_s)
    left, right = trial.played[turn][:2]
    return metrics.coherence(
        left, right, scene.rate_hz, frame=round(COHERENCE_FRAME_S * scene.rate_hz)
    )


def _pesq(original: Signal, processed: Signal, rate_hz: int) -> float:
    try:
        return metrics.pesq(original, processed, rate_hz)
    except MissingDependencyError as error:
        _warn_once(str(error))
    except AudioError:
        pass  # nobody speaks
    return np.nan


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("aecfx").warning("%s", message)
