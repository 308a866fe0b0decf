"""How the default preset's cost grows, and whether it lasts.

python benchmarks/scaling.py cost | silence | hour
"""

import resource
import sys
import time
from typing import Any

import click
import numpy as np

import aecfx
from aecfx import Audio, lab
from aecfx.lab.metrics import erle_db

RATE_HZ, HOP = 16_000, 160
TIMED_RUNS = 5
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024
PIECE_S = 60  # of the call, which then repeats


def call(seconds: float, speakers: int, mics: int) -> tuple[Audio, Audio]:
    far = lab.panned([lab.speech(0, seconds)], speakers)
    return lab.Scene(far, lab.synthetic_room(speakers, mics), delay_ms=40).record().mic, far


def processor_s(stream: aecfx.Stream, mic: Audio, reference: Audio) -> float:
    began_s = time.process_time()
    for at in range(0, mic.shape[1], HOP):
        stream.cancel(mic[:, at : at + HOP], reference[:, at : at + HOP])
    return time.process_time() - began_s


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
def cost() -> None:
    """Processor time beside loudspeakers × microphones × tail, both relative to the first row."""
    align, _, suppressor = aecfx.load("default").capture
    sizes = [(1, 1, 300), (1, 1, 1200), (1, 8, 300), (2, 1, 300), (4, 1, 300), (5, 1, 300)]
    sizes += [(8, 1, 300), (8, 8, 300)]
    runs_s: dict[tuple[int, int, int], list[float]] = {size: [] for size in sizes}
    for speakers, mics, tail_ms in sizes * TIMED_RUNS:  # in turn, since a machine's speed wanders
        chain = aecfx.Chain(capture=[align, aecfx.create("kalman", tail_ms=tail_ms), suppressor])
        stream = chain.stream(RATE_HZ, speakers=speakers, mics=mics, block=HOP)
        runs_s[speakers, mics, tail_ms].append(processor_s(stream, *call(10, speakers, mics)))
    for (speakers, mics, tail_ms), each_s in runs_s.items():
        spent_s, first_s = min(each_s), min(runs_s[sizes[0]])
        print(
            f"{speakers} x {mics} x {tail_ms:4} ms: size {speakers * mics * tail_ms / 300:3.0f}, "
            f"time {spent_s / first_s:5.1f}, {10 / spent_s:4.0f} x real time"
        )


@main.command()
def silence() -> None:
    """The cost of each kind of silence, after five minutes of it, relative to speech."""
    mic, far = call(10, 2, 1)
    hiss = lab.white_noise(10)[None] / 300
    cases: dict[str, tuple[Any, Any]] = {
        "speech": (mic, far),
        "digital silence": (0 * mic, 0 * far),
        "room noise, silent reference": (hiss, 0 * far),
        "denormal input": (np.float32(1e-38) * mic, np.float32(1e-38) * far),
    }
    streams = {name: aecfx.load("default").stream(RATE_HZ, block=HOP) for name in cases}
    for name, audio in cases.items():
        for each in [(mic, far), *[audio] * 30]:
            streams[name].cancel(*each)
    runs = [[processor_s(streams[n], *cases[n]) for n in cases] for _ in range(TIMED_RUNS)]
    least_s = np.min(runs, axis=0)
    for name, spent_s in zip(cases, least_s, strict=True):
        print(f"{name}: {spent_s / least_s[0]:.2f}")


@main.command()
@click.option("--drift-ppm", default=100, type=click.IntRange(0, 300), show_default=True)
@click.option("--preset", default="linear", show_default=True)
def hour(drift_ppm: int, preset: str) -> None:
    """An hour of a stereo call with drift, streamed: echo removed, and peak memory."""
    stream = aecfx.load(preset).stream(RATE_HZ, block=HOP)
    seats = lab.synthetic_room(2, 2, seed=1)
    far = lab.spaced([lab.speech(voice, PIECE_S / 2 - 1) for voice in (0, 1)], seats)
    far = np.pad(far, ((0, 0), (0, 2 * RATE_HZ)))  # a pause, so that the pieces join
    scene = lab.Scene(far, lab.synthetic_room(), delay_ms=40, drift_ppm=drift_ppm)
    heard = scene.record()
    # One piece lasts longer by the microphone's clock; the extra frames fall in the pause.
    extra = round(far.shape[1] * drift_ppm * 1e-6)
    mic_piece = np.hstack([heard.mic, heard.noise[:, :extra]])
    for minute in range(60):
        frames = np.arange(60 * RATE_HZ * minute, 60 * RATE_HZ * (minute + 1))
        mic = mic_piece.take(frames, axis=1, mode="wrap")
        clean = stream.cancel(mic, far.take(frames, axis=1, mode="wrap"))
        if minute in (1, 29, 59):
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES / 1e6
            stats = stream.stats
            print(
                f"minute {minute + 1}: {erle_db(mic, clean):.1f} dB, {stats.drift_ppm:.1f} ppm, "
                f"delay {stats.delay_ms:.0f} ms, peak {peak_mb:.0f} MB"
            )


if __name__ == "__main__":
    main()
