"""A voice agent on open loudspeakers, which must stop for its user and never for its own echo.

Each sentence reaches the loudspeakers 0 to 80 ms later than it was handed over. The user speaks
just before half of them. The agent has a real voice in half of the calls, and else a synthetic one.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter, oaconvolve

import aecfx
from aecfx import lab
from aecfx.files import read_audio
from aecfx.lab.signals import Signal, amplitude, at_level, rms
from benchmarks.peers import call_parts as parts
from benchmarks.peers.call_parts import RATE_HZ, phrase, some_frames
from benchmarks.peers.call_scores import BLOCK, speech_heard
from benchmarks.peers.calls import ECHO_DBFS, NOISE_DBFS
from benchmarks.peers.scenes import files
from benchmarks.peers.scores import Row
from benchmarks.peers.systems import PEERS, system

DEVICES = ("plain", "limiter", "codec")
SENTENCES, CALM_CALLS, INTERRUPTED_CALLS = 10, 20, 10
HOP, IN_TIME_FRAMES = RATE_HZ // 100, round(0.3 * RATE_HZ)


class Dialogue(NamedTuple):
    mic: Signal
    reference: Signal  # 1-D
    sentences: list[slice]  # as they are heard
    interruptions: list[int]  # where each begins


def dialogues(folder: Path, device: str) -> Iterator[Dialogue]:
    random = np.random.default_rng(DEVICES.index(device))
    talkers = [read_audio(path, RATE_HZ)[0][0] for path in files(folder / "speech")]
    rooms = [lab.measured_room(read_audio(path, RATE_HZ)[0], 2) for path in files(folder / "rooms")]
    for index in range(CALM_CALLS + INTERRUPTED_CALLS):
        agent, user = (talkers[(index // 2 + other) % len(talkers)] for other in range(2))
        agent = lab.speech(index // 2 % 4, 20) if index % 2 else agent
        paths = rooms[index % len(rooms)]
        yield _dialogue(agent, user, paths, device, index >= CALM_CALLS, random)


def _dialogue(
    agent: Signal, user: Signal, paths: Signal, device: str, interrupts: bool, random: Generator
) -> Dialogue:
    reference, played, dry = np.zeros((3, 8 * SENTENCES * RATE_HZ))
    delay = some_frames(random, *((0.15, 0.3) if device == "codec" else (0.005, 0.05)))
    sentences, interruptions, at = list[slice](), list[int](), 0
    for asks in random.permutation(SENTENCES) % 2:
        at += some_frames(random, 0.7, 1.5)
        if asks:
            question = phrase(user, some_frames(random, 0.8, 2), random)
            dry[at : at + len(question)] = question * amplitude(random.uniform(-5, 5))
            at += len(question) + some_frames(random, 0.3, 0.8)
        sentence, at = phrase(agent, some_frames(random, 2, 3.5), random), at - at % HOP
        heard = at + delay + some_frames(random, 0, 0.08)
        sentences.append(slice(heard, heard + len(sentence)))
        reference[at : at + len(sentence)] = played[sentences[-1]] = sentence
        if interrupts:
            interruptions.append(start := heard + some_frames(random, 0.5, 1.2))
            words = phrase(user, RATE_HZ, random) * amplitude(random.uniform(-10, 5))
            dry[start : start + len(words)] = words
        at = sentences[-1].stop
    end = at - at % HOP + RATE_HZ
    echo = parts.room(device, parts.loudspeakers(device, played[None, :end], random), paths, random)
    echo *= amplitude(ECHO_DBFS) / rms(np.hstack([echo[span] for span in sentences]))
    path = paths[0, -1, max(np.abs(paths[0, -1]).argmax() - 8, 0) :]
    gain = amplitude(ECHO_DBFS - parts.SPEECH_DBFS) * rms(user) / rms(oaconvolve(user, path))
    noise = at_level(lfilter([1], [1, -0.9], random.standard_normal(end)), NOISE_DBFS)
    mic = echo + gain * oaconvolve(dry, path)[:end] + noise
    return Dialogue(mic.astype("f4"), reference[:end].astype("f4"), sentences, interruptions)


def score_barge_in(name: str, built: list[Dialogue]) -> Row:
    """An interruption is found if the flag rises within 300 ms of its start."""
    false, lags_ms = [], []
    for dialogue in built:
        raised = _raised(name, dialogue)
        for start in dialogue.interruptions:
            rises = np.flatnonzero(np.diff(raised[start : start + IN_TIME_FRAMES].astype(int)) > 0)
            lags_ms.append(1000 * rises[0] / RATE_HZ if len(rises) else np.nan)
        if not dialogue.interruptions:
            false += [raised[s.start : s.stop + IN_TIME_FRAMES].any() for s in dialogue.sentences]
    return {
        "false_%": 100 * float(np.mean(false)),
        "found_%": 100 * float(np.mean(np.isfinite(lags_ms))),
        "median_ms": float(np.nanmedian(lags_ms)),
    }


def _raised(name: str, dialogue: Dialogue) -> np.ndarray:
    """For each frame, from the time at which an agent can know. A peer is followed by Silero."""
    mic, reference = dialogue.mic, dialogue.reference
    if name in PEERS:
        return np.pad(speech_heard(system(name).cancel(mic, reference[None], RATE_HZ)), (BLOCK, 0))
    stream, flags = (
        aecfx.load(name.removeprefix("aecfx:")).stream(RATE_HZ, speakers=1, block=HOP),
        [],
    )
    for heard, played in zip(mic.reshape(-1, HOP), reference.reshape(-1, HOP), strict=True):
        flags.append(stream.stats.interrupting)
        stream.cancel(heard, played)
    return np.repeat(flags, HOP)
