"""The figures of a trial."""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np

from aecfx.errors import AudioError, MissingDependencyError
from aecfx.lab import metrics
from aecfx.lab.conversations.scenes import Conversation, is_talking
from aecfx.lab.figures import Scores, rounded
from aecfx.lab.response import Response
from aecfx.lab.signals import Signal, rms
from aecfx.lab.trial import Trial

STRETCH_S = 3.0  # of the start, the steady state and the time after an event
PAUSE_SHARE_OF_RMS = 0.03  # a second that is 30 dB under the rest holds nothing to remove
SPEECH_BAND_HZ = (300, 4000)
NOTED_LATENCY_MS, NOTED_GAIN_DB = 0.5, 3.0
LEAST_PESQ, LEAST_GAIN = 1.0, 1e-6


def score(trial: Trial) -> Scores:
    """The figures of `aecfx simulate`. PESQ and ESTOI are left out without the lab extra."""
    scene = trial.scene
    scores = _turn_scores(trial) if isinstance(scene, Conversation) else _event_scores(trial)
    scores["mean_erle_db"] = _mean_erle_db(trial)
    if trial.chain.playback:
        scores["played_pesq"] = _rated(metrics.pesq, scene.far, trial.played, scene.rate_hz)
    if scene.speakers > 1:
        hz, coherence = trial._coherence()
        scores["coherence"] = coherence[
            (hz >= SPEECH_BAND_HZ[0]) & (hz <= SPEECH_BAND_HZ[1])
        ].mean()
    scores["misalignment_db"] = trial.misalignment_db[-1]
    scores["x_realtime"] = trial.x_realtime
    scores["playback_latency_ms"] = trial.playback_latency_ms
    scores["capture_latency_ms"] = trial.capture_latency_ms
    return rounded(scores | response_scores(trial._response, scene.rate_hz))


def response_scores(response: Response, rate_hz: int) -> Scores:
    """Only what stands out."""
    late_ms = 1000 * response.late_frames / rate_hz
    scores = {"undeclared_latency_ms": late_ms} if abs(late_ms) >= NOTED_LATENCY_MS else {}
    return scores | (
        {"gain_db": response.level_db} if abs(response.level_db) > NOTED_GAIN_DB else {}
    )


def _mean_erle_db(trial: Trial) -> float:
    scene, echo = trial.scene, trial.recording.echo
    pause_rms = PAUSE_SHARE_OF_RMS * rms(echo)
    seconds = [s for s in range(int(scene.seconds)) if rms(echo[scene.span(s, s + 1)]) >= pause_rms]
    return float(np.mean([trial.erle_db(s, s + 1) for s in seconds or [0]]))


def _turn_scores(trial: Trial) -> Scores:
    """For a conversation, in which either side talks when it likes."""
    recording = trial.recording
    far, near = is_talking(recording.echo), is_talking(recording.near)
    before, after = trial._echo_before_and_after
    scores = _near_scores(trial, near, far & near)
    for key, when in (("far_end_erle_db", far & ~near), ("double_talk_erle_db", far & near)):
        if when.any():  # the playback side may have silenced the loudspeakers
            scores[key] = metrics.erle_db(before[:, when], after[:, when], recording.noise[:, when])
    return scores


def _near_scores(trial: Trial, talk: np.ndarray | slice, double_talk: np.ndarray | slice) -> Scores:
    near, rate_hz = trial.recording.near, trial.scene.rate_hz
    pair = near[:, talk], trial._response.on_time(trial.clean)[:, talk]
    scores = {
        "near_level_db": metrics.level_change_db(*pair),
        "near_pesq": _rated(metrics.pesq, *pair, rate_hz) if pair[1].any() else LEAST_PESQ,
        "near_estoi": _rated(metrics.estoi, *pair, rate_hz),
    }
    if (
        said := near[:, double_talk]
    ).any():  # the output's part that is the talker: <y, s> / <s, s>
        kept = np.vdot(trial._levelled[:, double_talk], said) / np.vdot(said, said)
        scores["double_talk_level_db"] = 20 * np.log10(max(float(kept), LEAST_GAIN))
    return scores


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
        talk = scene.span(scene.near_start_s)[1]
        scores |= _near_scores(trial, talk, talk)
    return scores


def _rated(
    measure: Callable[[Signal, Signal, int], float], original: Signal, heard: Signal, rate_hz: int
) -> float:
    try:
        return measure(original, heard, rate_hz)
    except MissingDependencyError as error:
        _warn_once(str(error))
    except AudioError:
        pass  # nobody speaks
    return np.nan


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("aecfx").warning("%s", message)
