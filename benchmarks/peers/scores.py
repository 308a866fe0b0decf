"""The figures of one system on one scene or one recording."""

from pathlib import Path

import numpy as np

import aecfx
from aecfx import lab
from aecfx.files import read_audio
from aecfx.lab import aecmos, metrics
from benchmarks.peers.scenes import EVENT_S, NEAR_S
from benchmarks.peers.systems import System

Row = dict[str, float]
SPANS_S = {"start": (0, 3), "steady": (6, EVENT_S), "event": (EVENT_S, 13), "later": (16, NEAR_S)}
TALKING_DB = -15.0  # a hop of the talker at least this loud, over their mean, counts as talk


def score_scene(system: System, scene: lab.Scene, kind: str) -> Row:
    rate_hz = scene.rate_hz
    played = system.chain.render(scene.far, rate_hz) if kind == "loop" else scene.far
    heard = scene.record(played)
    clean = system.cancel(heard.mic[0], played, rate_hz)[None]
    row = {}
    for name, span_s in {} if scene.headset else SPANS_S.items():
        span = scene.span(*span_s)
        row[name] = metrics.erle_db(heard.mic[span], clean[span], heard.noise[span])
    both = scene.span(NEAR_S)
    row["pesq"] = metrics.pesq(heard.near[both], clean[both], rate_hz)
    row["level"] = metrics.level_change_db(heard.near[both], clean[both])
    return row


def score_recording(system: System, folder: Path) -> Row:
    mic, rate_hz = read_audio(folder / "mic.flac")
    reference, _ = read_audio(folder / "ref.flac", rate_hz)
    how = rate_hz, aecmos.scenario_of(folder.name), system.is_for_files
    scores = aecmos.score_recording(system.chain, mic, reference, *how)
    return {key: scores[key] for key in ("echo_mos", "near_mos") if key in scores}


def score_flag(preset: str, scene: lab.Scene) -> Row:
    """How `stats.near_end_active` follows the talker, hop by hop."""
    hop, heard = scene.rate_hz // 100, scene.record()
    stream = aecfx.load(preset).stream(scene.rate_hz, speakers=scene.speakers, block=hop)
    flags = []
    for at in range(0, scene.far.shape[1], hop):
        stream.cancel(heard.mic[:, at : at + hop], scene.far[:, at : at + hop])
        flags.append(stream.stats.near_end_active)
    before, during = np.split(np.array(flags), [100 * NEAR_S])
    powers = np.mean(heard.near[scene.span(NEAR_S)].reshape(-1, hop) ** 2, axis=1)
    talking = powers > 10 ** (TALKING_DB / 10) * powers.mean()
    return {
        "missed_%": 100 * float(np.mean(~during[talking])),
        "false_%": 100 * float(np.mean(before)),
        "onset_ms": 10.0 * max(int(np.append(during, True).argmax()) - int(talking.argmax()), 0),
    }
