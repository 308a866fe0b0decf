"""The figures that the tables and reports show."""

from math import isfinite, nan
from typing import NamedTuple

Scores = dict[str, float]  # holds only the figures that apply
DECIMALS = 3


class Figure(NamedTuple):
    heading: str
    meaning: str
    form: str = ".1f"


FIGURES = {
    "mean_mos": Figure("mean", "AECMOS, mean of the echo's and the talker's (1 to 5)", ".2f"),
    "echo_mos": Figure("echo", "AECMOS of the echo, wherever the far end talks", ".2f"),
    "near_mos": Figure("talker", "AECMOS of the talker, wherever the near end talks", ".2f"),
    "far_end_mos": Figure("far", "AECMOS of the echo, with the far end alone", ".2f"),
    "double_talk_echo_mos": Figure("dt echo", "AECMOS of the echo in double talk", ".2f"),
    "double_talk_near_mos": Figure("dt talk", "AECMOS of the talker in double talk", ".2f"),
    "near_end_mos": Figure("near", "AECMOS of the talker, with the near end alone", ".2f"),
    "mean_erle_db": Figure("mean", "Echo removed, mean of every second (dB)"),
    "far_end_erle_db": Figure("alone", "Echo removed while only the far end talks (dB)"),
    "start_erle_db": Figure("start", "Echo removed in the first 3 s (dB)"),
    "steady_erle_db": Figure("steady", "Echo removed once settled (dB)"),
    "talker_change_erle_db": Figure("talker", "Echo removed for 3 s after the talker change (dB)"),
    "path_change_erle_db": Figure("path", "Echo removed for 3 s after the path change (dB)"),
    "delay_jump_erle_db": Figure("jump", "Echo removed for 3 s after the delay jump (dB)"),
    "double_talk_erle_db": Figure("double", "Echo removed in double talk, less harm done (dB)"),
    "near_pesq": Figure("near", "PESQ of the near-end talker (1 to 4.64)", ".2f"),
    "near_estoi": Figure("ESTOI", "Intelligibility of the near-end talker (0 to 1)", ".2f"),
    "double_talk_level_db": Figure("kept", "The talker's level in double talk (dB)", "+z.1f"),
    "near_level_db": Figure("level", "Output level over the near-end talker's (dB)", "+z.1f"),
    "played_pesq": Figure("played", "PESQ of the loudspeaker signals (1 to 4.64)", ".2f"),
    "coherence": Figure("coh.", "Coherence of the first two loudspeakers (0 to 1)", ".2f"),
    "misalignment_db": Figure("misal.", "Misalignment of the filter at the end (dB)"),
    "x_realtime": Figure("speed", "Speed (times real time)", ".0f"),
    "playback_latency_ms": Figure("out ms", "Playback latency (ms)"),
    "capture_latency_ms": Figure("in ms", "Capture latency (ms)"),
    "undeclared_latency_ms": Figure("more ms", "Capture latency that is not declared (ms)"),
    "gain_db": Figure("gain", "Change of a talker's level while nothing plays (dB)", "+z.1f"),
}


def shown(scores: Scores, key: str) -> str:
    return format(scores[key], FIGURES[key].form) if key in scores else "-"


def rounded(scores: Scores) -> Scores:
    """In the tables' order, and without those that have no value."""
    known = [key for key in FIGURES if isfinite(scores.get(key, nan))]
    return {key: round(float(scores[key]), DECIMALS) for key in known}
