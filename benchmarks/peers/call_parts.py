"""What a call is made of: turns of speech, and a device's faults.

It is kept apart from the suppressor's training simulator, and its distortion is not among that
one's. The compressor, the codec and the moving microphone do have the same form in both.
"""

import io

import numpy as np
import soundfile
from numpy.random import Generator
from scipy.signal import butter, lfilter, oaconvolve, sosfilt

from aecfx.lab.signals import Signal, amplitude, at_level, rms

RATE_HZ, SECONDS = 16_000, 30
FRAMES = SECONDS * RATE_HZ
LEAD_FRAMES = 2 * RATE_HZ  # played before the call begins
SPEECH_DBFS = -26.0
HISS_RMS = 3e-4


def envelope(signal: Signal, seconds: float) -> Signal:
    pole = np.exp(-1 / (seconds * RATE_HZ))
    return np.sqrt(lfilter([1 - pole], [1, -pole], signal**2))


def some_frames(random: Generator, least_s: float, most_s: float) -> int:
    return int(random.uniform(least_s, most_s) * RATE_HZ)


def phrase(speech: Signal, frames: int, random: Generator) -> Signal:
    """A piece that is mostly speech, and starts where a syllable does if there is such a place."""
    loud = envelope(speech, 0.01) > 0.3 * rms(speech)
    onsets = np.flatnonzero(loud[1:-frames] & ~loud[: -frames - 1])
    for start in random.permutation(onsets[onsets > 2000]):
        if loud[start - 1200 : start].mean() < 0.1 and loud[start : start + frames].mean() > 0.5:
            break
    piece = speech[start - 320 :][:frames].copy()
    piece[:160] *= np.linspace(0, 1, 160)
    piece[-800:] *= np.linspace(1, 0, 800)
    return at_level(piece, SPEECH_DBFS)


def far_end(talkers: list[Signal], speakers: int, random: Generator) -> tuple[Signal, np.ndarray]:
    """What is played, lead included; and for each frame of the call, whether it is in a turn."""
    end = LEAD_FRAMES + FRAMES
    far = np.zeros((speakers, end + 8 * RATE_HZ))
    in_turn, pans = np.zeros(far.shape[1], bool), random.uniform(0.2, 1.37, len(talkers))
    at = LEAD_FRAMES + some_frames(random, -2, 1)
    while at < end:
        who = random.integers(len(talkers))
        turn = phrase(talkers[who], some_frames(random, 3, 7), random)
        gains = [np.cos(pans[who]), np.sin(pans[who])] if speakers == 2 else [1.0]
        far[:, at : at + len(turn)], in_turn[at : at + len(turn)] = np.outer(gains, turn), True
        at += len(turn) + some_frames(random, 0.3, 1.8)
    far += random.integers(2) * HISS_RMS * random.standard_normal(far.shape)
    return far[:, :end], in_turn[LEAD_FRAMES:end]


def near_end(
    speech: Signal, path: Signal, frames: int, dbfs: float, random: Generator
) -> tuple[Signal, list[slice]]:
    """Sentences and single words by turns, and where each is."""
    dry, utterances = np.zeros(frames), list[slice]()
    at = some_frames(random, 0.2, 4)
    while at < frames - 3.5 * RATE_HZ:
        span_s = (0.4, 0.7) if len(utterances) % 2 else (1.5, 3)
        said = phrase(speech, some_frames(random, *span_s), random)
        utterances.append(slice(at, at + len(said)))
        dry[utterances[-1]] = said
        at += len(said) + some_frames(random, 2, 5)
    wet = oaconvolve(dry, path[max(np.abs(path).argmax() - 8, 0) :])[:frames]
    return wet * amplitude(dbfs) / rms(np.hstack([wet[span] for span in utterances])), utterances


def loudspeakers(kind: str, played: Signal, random: Generator) -> Signal:
    """What happens to the sound between the reference and the room."""
    if kind == "limiter":
        played = played * np.minimum(rms(played) / (envelope(played.sum(0), 0.03) + 1e-9), 1) ** 0.6
        bass = sosfilt(butter(2, 400, fs=RATE_HZ, output="sos"), played) / rms(played)
        played = played + rms(played) * (0.06 * bass**2 + 2.5 * np.tanh(bass / 2.5) - bass)
        return sosfilt(butter(2, 250, "high", fs=RATE_HZ, output="sos"), played)
    if kind == "codec":
        link = io.BytesIO()
        soundfile.write(link, played.T, RATE_HZ, "OPUS", format="OGG", compression_level=0.9)
        link.seek(0)
        return soundfile.read(link, always_2d=True)[0].T[:, : played.shape[1]]
    if kind == "volume":
        steps = np.cumsum(random.uniform(3, 7, 12)) * RATE_HZ
        gains_db = random.uniform(-6, 6, 13)[np.searchsorted(steps, np.arange(played.shape[1]))]
        return played * 10 ** (gains_db / 20)
    return played


def room(kind: str, sound: Signal, paths: Signal, random: Generator) -> Signal:
    """`paths` is (microphones, positions, taps)."""

    def heard(mic: int) -> Signal:
        responses = paths[mic, : len(sound), np.abs(paths[:, :2]).argmax(axis=2).min() :]
        if kind == "hall":
            tail = random.standard_normal((len(sound), RATE_HZ))
            tail *= 10 ** (-3 * np.arange(RATE_HZ) / RATE_HZ)
            tail *= np.sqrt(0.3 * np.sum(responses**2) / np.sum(tail**2))
            responses = np.pad(responses, ((0, 0), (0, RATE_HZ)))[:, :RATE_HZ]
            responses = responses + np.pad(tail, ((0, 0), (320, 0)))[:, :RATE_HZ]
        return oaconvolve(sound, responses, axes=1).sum(axis=0)[: sound.shape[1]]

    if kind != "moving":
        return heard(0)
    sway = np.pi / 4 * (1 + np.sin(2 * np.pi * np.arange(sound.shape[1]) / (6 * RATE_HZ)))
    return np.cos(sway) * heard(0) + np.sin(sway) * heard(1)


def after_lost_buffers(random: Generator) -> np.ndarray:
    """The places of the frames that are left."""
    kept = np.ones(FRAMES, bool)
    for at in (np.cumsum(random.uniform(6, 12, 5)) * RATE_HZ).astype(int):
        kept[at : at + random.integers(80, 640)] = False
    return np.pad(np.flatnonzero(kept), (0, int((~kept).sum())), "edge")


def stand_in_noise(recording: Signal, random: Generator) -> Signal:
    """Noise with the spectrum and the level of a recording's calmest tenth."""
    blocks = recording[: len(recording) // 2048 * 2048].reshape(-1, 2048)
    blocks = blocks[blocks.std(axis=1) > 1e-6]
    calm = blocks[np.argsort(blocks.std(axis=1))[: len(blocks) // 10]]
    colour = np.roll(np.fft.irfft(np.abs(np.fft.rfft(calm * np.hanning(2048))).mean(axis=0)), 1024)
    noise = oaconvolve(random.standard_normal(len(recording)), colour, "same")
    return noise * rms(calm) / rms(noise)
