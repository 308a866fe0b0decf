"""Conversations of 30 s on imperfect devices, at 16 kHz, with the near-end talker known.

The far end takes turns with pauses, and may be in mid-sentence when the call begins. The near end
talks at any time. Delay, levels and noise are drawn for each call.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.random import Generator
from scipy.signal import lfilter

from aecfx import Audio, lab
from aecfx.files import read_audio
from aecfx.lab.signals import Signal, amplitude, at_level, rms
from benchmarks.peers import call_parts as parts
from benchmarks.peers.call_parts import FRAMES, RATE_HZ, envelope
from benchmarks.peers.scenes import files

CALLS_A_KIND = 4
ECHO_DBFS, NOISE_DBFS, REAL_NOISE_DBFS = -28.0, -68.0, -43.0
SHORTEST_RECORDING_S = 8

KINDS = {
    "plain": "a linear stereo room and a delay of 1 to 150 ms",
    "quiet": "the talker is 15 to 20 dB under the echo, as on a laptop",
    "noisy": "real, unsteady noise 15 dB under the echo",
    "limiter": "small loudspeakers: a compressor and bass distortion after the reference",
    "agc": "the microphone has its own automatic gain",
    "codec": "a lossy link to the loudspeakers, 150 to 300 ms long, as with Bluetooth",
    "moving": "the microphone never stops moving",
    "volume": "the volume changes by up to 12 dB every few seconds",
    "dropouts": "either track loses 5 to 40 ms every few seconds",
    "hall": "a reverberation time of 1 s",
    "device": "the echo and noise are a real device's recording; only the talker is added",
}


class Call(NamedTuple):
    mic: Audio  # 1-D
    reference: Audio
    near: Signal  # the talker's part of `mic`
    noise: Signal
    utterances: list[slice]  # of the near end
    is_echoing: np.ndarray  # for each frame


def calls(folder: Path, kind: str) -> Iterator[Call]:
    """The draws depend on the talkers' file names, so other audio gives other calls."""
    names = "".join(path.name for path in files(folder / "speech"))
    random = np.random.default_rng(zlib.crc32((kind + names).encode()))
    if kind != "device":
        return (_simulated(folder, kind, index, random) for index in range(CALLS_A_KIND))
    pairs = [
        pair
        for pair in files(folder / "recorded")
        if "farend" in pair.name
        and soundfile.info(pair / "mic.flac").duration > SHORTEST_RECORDING_S
    ]
    return (_on_a_device(folder, pair, index, random) for index, pair in enumerate(2 * pairs))


def _read(folder: Path, index: int) -> Audio:
    paths = files(folder)
    return read_audio(paths[index % len(paths)], RATE_HZ)[0]


def _simulated(folder: Path, kind: str, index: int, random: Generator) -> Call:
    talkers = [read_audio(path, RATE_HZ)[0][0] for path in files(folder / "speech")]
    local = talkers.pop(index % len(talkers))
    paths = lab.measured_room(_read(folder / "rooms", index), 2)
    played, is_echoing = parts.far_end(talkers, 1 if index % 4 == 3 else 2, random)
    delay_ms = (
        random.uniform(150, 300) if kind == "codec" else np.exp(random.uniform(0, np.log(150)))
    )
    delay = int((delay_ms + 150 * (kind == "dropouts")) * RATE_HZ / 1000)
    echo = parts.room(kind, parts.loudspeakers(kind, played, random), paths, random)
    echo, reference = at_level(echo[-FRAMES - delay : -delay], ECHO_DBFS), played[:, -FRAMES:]
    is_echoing = np.pad(is_echoing, (delay, 0), "edge")[:FRAMES]
    over_db = random.uniform(-20, -15) if kind == "quiet" else random.uniform(-8, 4)
    near, utterances = parts.near_end(local, paths[0, -1], FRAMES, ECHO_DBFS + over_db, random)
    noise = at_level(lfilter([1], [1, -0.9], random.standard_normal(FRAMES)), NOISE_DBFS)
    if kind == "noisy":
        noise += at_level(np.resize(_read(folder / "noise", index)[0], FRAMES), REAL_NOISE_DBFS)
    mic = echo + near + noise
    if kind == "agc":
        gain = np.minimum((rms(mic) / (envelope(mic, 0.4) + 1e-9)) ** 0.7, 3.0)
        mic, near, noise = mic * gain, near * gain, noise * gain
    if kind == "dropouts":
        kept = parts.after_lost_buffers(random)
        mic, near, noise, is_echoing = mic[kept], near[kept], noise[kept], is_echoing[kept]
        utterances = [slice(*np.searchsorted(kept, [u.start, u.stop])) for u in utterances]
        reference = reference[:, parts.after_lost_buffers(random)]
    return Call(mic.astype("f4"), reference.astype("f4"), near, noise, utterances, is_echoing)


def _on_a_device(folder: Path, pair: Path, index: int, random: Generator) -> Call:
    mic, reference = (read_audio(pair / f"{name}.flac", RATE_HZ)[0] for name in ("mic", "ref"))
    frames = min(mic.shape[1], reference.shape[1])
    echo, reference = mic[0, :frames], reference[:, :frames]
    noise = parts.stand_in_noise(echo, random)
    dbfs = 20 * np.log10(max(rms(echo) * amplitude(random.uniform(-8, 4)), 10 * rms(noise)))
    path = lab.measured_room(_read(folder / "rooms", index), 2)[0, -1]
    speech = _read(folder / "speech", index)[0]
    near, utterances = parts.near_end(speech, path, frames, dbfs, random)
    scale = min(1.0, 0.99 / np.abs(echo + near).max())
    is_echoing = envelope(reference.sum(axis=0), 0.3) > 0.2 * rms(reference)
    mixed = (scale * (echo + near)).astype("f4")
    return Call(mixed, reference, scale * near, scale * noise, utterances, is_echoing)
