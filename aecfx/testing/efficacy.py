"""Whether a canceller cancels and a decorrelator decorrelates."""

import numpy as np

from aecfx.core.plugin import Plugin
from aecfx.lab import convolve, metrics, speech
from aecfx.testing.bench import ECHO_DELAY_FRAMES, Bench, Failure, noise

PATH_TAPS = 64
MOST_SECONDS = 20
LEAST_ERLE_DB = 20.0
MOST_MISALIGNMENT_DB = -15.0
ROOM_NOISE_GAIN = 1e-3
COHERENCE_S = 4
COHERENCE_FRAME = 2048  # long, so that a fixed delay does not pass for lost coherence
MOST_COHERENCE = 0.999  # what noise 33 dB down leaves
PAN_GAINS = np.array([[1.0], [0.7]], np.float32)


def identifies_a_path(plugin: Plugin) -> None:
    bench = Bench(plugin)
    shape = (bench.channels, bench.speakers, PATH_TAPS)
    paths = noise(shape[0] * shape[1], PATH_TAPS, seed=1).reshape(shape)
    paths = np.pad(paths, ((0, 0), (0, 0), (ECHO_DELAY_FRAMES, 0)))
    reference = noise(bench.speakers, MOST_SECONDS * bench.rate_hz)
    mic = convolve(reference, paths) + ROOM_NOISE_GAIN * noise(
        bench.channels, reference.shape[1], 2
    )
    for second in np.split(np.arange(reference.shape[1]), MOST_SECONDS):
        erle_db = metrics.erle_db(mic[:, second], bench.run(mic[:, second], reference[:, second]))
        estimate = bench.stream.echo_paths()
        if estimate is not None and estimate.shape[:-1] != shape[:-1]:
            raise Failure(
                f"`echo_paths` has shape {estimate.shape}. Return (mics, speakers, taps)."
            )
        wrong_db = -np.inf if estimate is None else metrics.misalignment_db(paths, estimate)
        if erle_db >= LEAST_ERLE_DB and wrong_db <= MOST_MISALIGNMENT_DB:
            return _keeps_the_near_end(bench)
    if erle_db < LEAST_ERLE_DB:
        raise Failure(
            f"After {MOST_SECONDS} s of stereo noise it removed {erle_db:.1f} dB of echo, short of "
            f"{LEAST_ERLE_DB:.0f} dB. Model every loudspeaker for every microphone, check the "
            "update's sign and step, and assign the error to `capture.signal`."
        )
    raise Failure(
        f"It cancels, but `echo_paths` is off the true paths by {wrong_db:.1f} dB, not "
        f"{MOST_MISALIGNMENT_DB:.0f} dB. Return impulse responses, first tap first, as "
        "(mics, speakers, taps)."
    )


def _keeps_the_near_end(bench: Bench) -> None:
    """Muting would pass for cancelling, in a plugin that shows no paths. Noise it may remove."""
    near = np.tile(speech(0, 2 + bench.latency / bench.rate_hz, bench.rate_hz), (bench.channels, 1))
    kept = bench.run(near, np.zeros_like(near))[:, bench.latency :]
    if metrics.level_change_db(near, kept) < -LEAST_ERLE_DB / 2:
        raise Failure(
            "It turns the microphone down even while the loudspeakers are silent. "
            "Subtract an estimate of the echo, and leave the rest."
        )


def lowers_coherence(plugin: Plugin) -> None:
    bench = Bench(plugin)
    panned = PAN_GAINS * noise(1, COHERENCE_S * bench.rate_hz + bench.latency)
    left, right = bench.run(panned, panned)[:, bench.latency :]
    coherence = metrics.coherence(left, right, bench.rate_hz, frame=COHERENCE_FRAME)[1].mean()
    if not (left.any() and right.any()):
        raise Failure("It silences a loudspeaker. Return the far end on every channel.")
    if coherence > MOST_COHERENCE:
        raise Failure(
            f"One source on two loudspeakers came out with a coherence of {coherence:.4f}. A fixed "
            "gain or filter cannot lower it: treat the channels differently, in a way that varies "
            "with time or is not linear."
        )
