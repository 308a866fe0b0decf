"""Whether the output is as late as the processor says."""

import numpy as np
from numpy.typing import NDArray

from aecfx.core.plugin import Plugin
from aecfx.testing.bench import NOISE_LEVEL, Bench, Failure

RATES_HZ = (16_000, 48_000)  # a latency that is right at one rate may be wrong at another
PERIOD_FRAMES = 1 << 14
CLEAR = 6.0  # times the response's median: anything less is the noise of the measurement
MAIN_LOBE = 0.3  # of the peak
ONSET = 0.01  # of the peak: where the response of a recursive filter has begun
QUIET_FRAMES = 8  # before such an onset
WANDER_FRAMES = 0.75  # allowed to the mean of a delay that is fractional or modulated


def true_latency(plugin: Plugin) -> None:
    for rate_hz in type(plugin).rates_hz or RATES_HZ:
        response = _response(Bench(plugin, rate_hz))
        zero, floor = len(response) // 2, CLEAR * np.median(response)
        lobe = np.flatnonzero(response > max(MAIN_LOBE * response.max(), floor))
        if not lobe.size:
            continue  # a vocoder, a ring modulator: there is no delay to speak of
        begun = response[zero - QUIET_FRAMES : zero + 1] > max(ONSET * response.max(), floor)
        if begun[-1] and not begun[:-1].any():
            continue  # it starts on time; what follows is its sound, as with a filter or an echo
        late = np.average(lobe, weights=response[lobe] ** 2) - zero
        if abs(late) > WANDER_FRAMES:
            raise Failure(
                f"At {rate_hz} Hz its output is {abs(late):.0f} frame(s) "
                f"{'later' if late > 0 else 'earlier'} than it declares. "
                f"{'Raise' if late > 0 else 'Lower'} the processor's `latency` by that much."
            )


def _response(bench: Bench) -> NDArray[np.float64]:
    """The size of the impulse response over all channels, centred on the declared latency.

    The probe is periodic noise with a flat spectrum, so one period's correlation is exact.
    """
    period = max(PERIOD_FRAMES, 2 << bench.latency.bit_length())
    turns = np.random.default_rng(0).random((bench.channels, period // 2 + 1))
    turns[:, [0, -1]] = 0
    spectrum = np.exp(2j * np.pi * turns)
    probe = (NOISE_LEVEL * np.sqrt(period) * np.fft.irfft(spectrum)).astype(np.float32)
    signal = np.tile(probe, 3)[:, : 2 * period + bench.latency]
    output = bench.run(signal, np.zeros_like(signal))[:, -period:]
    responses = np.fft.irfft(np.fft.rfft(output) * spectrum.conj())
    return np.fft.fftshift(np.linalg.norm(responses, axis=0))
