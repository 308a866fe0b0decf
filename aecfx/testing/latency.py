"""Whether the output is as late as the processor says."""

import numpy as np
from numpy.typing import NDArray

from aecfx.plugin import Plugin
from aecfx.testing.bench import NOISE_LEVEL, Bench, Failure

PERIOD_FRAMES = 2 * 8191  # twice a prime, so that no modulation keeps step with it
RATES_HZ = (16_000, 48_000)  # a latency right at one rate may be wrong at another
FIXED_SHARE = 0.99  # of the output's energy repeats from period to period, if nothing is modulated
CLEAR_PEAK = 8.0  # times the response's RMS: under that, the output is unrelated to the input
MAIN_LOBE = 0.3  # of the peak
ONSET = 0.01  # of the peak: where the response of a recursive filter has begun
WANDER_FRAMES = 0.75  # allowed to the mean of a delay that is modulated


def true_latency(plugin: Plugin) -> None:
    for rate_hz in RATES_HZ:
        bench = Bench(plugin, rate_hz)
        response, is_fixed = _response(bench)
        if response.max() <= CLEAR_PEAK * np.sqrt(np.mean(response**2)):
            continue  # a vocoder, a ring modulator: there is no delay to speak of
        zero = len(response) // 2  # where the input belongs
        if is_fixed:
            late = float(response.argmax() - zero)
            # A recursive filter starts on time and peaks later: that is its sound, not a latency.
            onset = int(np.argmax(response > ONSET * response.max()))
            if late == 0 or (late > 0 and onset == zero):
                continue
        else:
            lobe = np.flatnonzero(response > MAIN_LOBE * response.max())
            late = float(np.average(lobe, weights=response[lobe] ** 2) - zero)
            if abs(late) <= WANDER_FRAMES or lobe[0] == zero:
                continue
        raise Failure(
            f"At {rate_hz} Hz its output is {abs(late):.0f} frame(s) "
            f"{'later' if late > 0 else 'earlier'} than it declares. "
            f"{'Raise' if late > 0 else 'Lower'} the processor's `latency` by that much."
        )


def _response(bench: Bench) -> tuple[NDArray[np.float64], bool]:
    """The impulse response's size over all channels, centred on the declared latency.

    The probe is periodic noise with a flat spectrum, so one period's correlation is exact.
    """
    period = PERIOD_FRAMES * (1 + 2 * bench.latency // PERIOD_FRAMES)
    spectrum = np.exp(
        2j * np.pi * np.random.default_rng(0).random((bench.channels, period // 2 + 1))
    )
    spectrum[:, [0, -1]] = 1
    probe = (NOISE_LEVEL * np.sqrt(period) * np.fft.irfft(spectrum)).astype(np.float32)
    signal = np.tile(probe, 4)[:, : 3 * period + bench.latency]
    output = bench.run(signal, np.zeros_like(signal))[:, bench.latency :]
    _, earlier, last = np.split(output.astype(np.float64), 3, axis=1)
    is_fixed = np.sum((last - earlier) ** 2) <= (1 - FIXED_SHARE) * np.sum(last**2)
    responses = np.fft.irfft(np.fft.rfft(last) * spectrum.conj())
    return np.fft.fftshift(np.sqrt(np.sum(responses**2, axis=0))), bool(is_fixed)
