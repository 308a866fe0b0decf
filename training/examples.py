"""From simulated calls to the network's inputs and targets, through the product's own features."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pydantic import PrivateAttr
from scipy.ndimage import maximum_filter1d, uniform_filter1d

import aecfx
from aecfx.engine.stream import hold_warnings
from aecfx.lab.conversations.dice import Dice
from aecfx.lab.conversations.sources import Corpus
from aecfx.lab.signals import Signal
from aecfx_plugins._simd.jit import bind
from aecfx_plugins.suppressor.bands import band_triangles
from aecfx_plugins.suppressor.features import DETAILS, FEATURES, FLOOR
from aecfx_plugins.suppressor.plugin import InputProcessor
from aecfx_plugins.suppressor.step import ERROR, Input, observe
from aecfx_plugins.suppressor.tuning import BANDS, BINS
from training.recipe import HARD_TOPICS, Example, draw_example

CHUNK_HOPS = 200  # that the gradient flows back through
STRIDE = 3  # the loss is taken at every third hop: neighbours would add more time than news
SCORED_HOPS = len(range(0, CHUNK_HOPS, STRIDE))
CALL_CHUNKS = (3, 6, 10, 20), (3, 4, 3, 1)  # a call's length, and how often each is drawn
HARD_CALL_CHUNKS = (3, 4, 6), (2, 5, 2)
BYTE_STEPS = 32  # in a unit of a feature
TALK_HOLD_HOPS = 15  # bridges the gaps between syllables
NOISE_HOPS = 100  # over which the background's level is taken

# Magnitudes are cube roots, over the microphone's running level. A target has a second one for its
# part in phase with the error, which is all that a gain can give.
ERROR_SIZE, NEAR_SIZE, NEAR_IN_PHASE, SPEECH_SIZE, SPEECH_IN_PHASE = range(5)
CHUNK = np.dtype(
    [
        ("starts_call", np.bool_),
        ("features", np.int8, (CHUNK_HOPS, FEATURES)),
        ("details", np.int8, (SCORED_HOPS, DETAILS, BINS)),
        ("magnitudes", np.float16, (SCORED_HOPS, 5, BINS)),
        ("noise", np.float16, (SCORED_HOPS, 2, BANDS)),  # log2 over the floor; and its magnitude
        ("talk", np.bool_, (SCORED_HOPS,)),
    ],
    align=True,
)


class Recorder(aecfx.CapturePlugin):
    """Stands where the suppressor would, and keeps what its network would be told."""

    name = "feature-recorder"
    _hops: list[tuple[Any, ...]] = PrivateAttr(default_factory=list)

    def open(self, setup: aecfx.Setup) -> aecfx.CaptureProcessor:
        return _Recording(setup, self._hops)


class _Recording(InputProcessor):
    def __init__(self, setup: aecfx.Setup, hops: list[tuple[Any, ...]]) -> None:
        super().__init__(setup)
        self._input, self._recorded = Input(0, setup.hop), hops
        self._observe = bind(observe, self._input, *self._example)

    def process(self, capture: aecfx.Capture) -> None:
        given, features = self._input, self._input.features
        self._observe(given, *self._gathered(capture))
        arrays = (
            features.values,
            features.details[:DETAILS],
            given.analysis.spectra[ERROR],
            features.by_band[FLOOR],
        )
        self._recorded.append((*map(np.ndarray.copy, arrays), features.level.db))


def record(call: Example) -> list[NDArray[Any]]:
    """For each hop: features, details, the error's spectrum, noise floor, and level in dB."""
    recorder = Recorder()
    chain = aecfx.Chain(capture=[*call.plugins, recorder])
    stream = chain.stream(call.rate_hz, speakers=len(call.reference), block=call.rate_hz // 100)
    hold_warnings(stream)
    stream.cancel(call.mic, call.reference)
    for fault in stream.stats.faults:
        raise aecfx.AecfxError(f"In a simulated call, {fault}.")
    return [np.array(column) for column in zip(*recorder._hops, strict=True)]


def chunks_of(call: Example) -> NDArray[np.void]:
    features, details, rows, floor, level_db = record(call)
    chunks = np.zeros(len(features) // CHUNK_HOPS, CHUNK)
    scored = np.arange(len(features)).reshape(len(chunks), -1)[:, ::STRIDE]
    hop, scale = call.rate_hz // 100, (10 ** (-level_db[scored, None] / 20)).astype(np.float32)
    error = _to_bins(rows[scored, 0] + 1j * rows[scored, 1]) * scale
    sizes = [np.cbrt(np.abs(error))]
    for target in (call.near, call.speech):
        wanted = _spectra(target, hop)[scored] * scale
        cosine = (wanted * error.conj()).real / (np.abs(wanted) * np.abs(error) + 1e-20)
        sizes += [size := np.cbrt(np.abs(wanted)), size * cosine]
    triangles = band_triangles().astype(np.float32)
    noise = np.abs(_spectra(call.noise, hop)) ** 2 @ (triangles.T / triangles.sum(axis=1))
    # A mean of logarithms, so that a bark or a knock does not count as background.
    noise_log2 = np.log2(uniform_filter1d(noise, 9, axis=0).clip(0) + 1e-16)
    noise_log2 = uniform_filter1d(noise_log2, NOISE_HOPS, axis=0)[scored]
    speaking = maximum_filter1d(call.is_speaking[::hop], TALK_HOLD_HOPS, origin=TALK_HOLD_HOPS // 2)

    chunks["starts_call"][0] = True
    chunks["features"] = _as_bytes(features).reshape(len(chunks), CHUNK_HOPS, -1)
    chunks["details"] = _as_bytes(details[scored])
    chunks["magnitudes"] = np.stack(sizes, axis=2).clip(-20, 20)
    over_floor = noise_log2 - np.log2(floor[scored] + 1e-16)
    chunks["noise"] = np.stack(
        [over_floor, np.cbrt(np.exp2(noise_log2 / 2) * scale).clip(0, 20)], axis=2
    )
    chunks["talk"] = speaking[scored]
    return chunks


def write_shard(
    path: Path, corpus: Corpus, seed: int, shard: int, least_chunks: int, is_hard: bool
) -> None:
    calls: list[NDArray[np.void]] = []
    while sum(map(len, calls)) < least_chunks:
        dice = Dice(seed, shard, len(calls))
        if is_hard:
            topic = dice.one_of(list(HARD_TOPICS), list(HARD_TOPICS.values()))
            dice = Dice(seed, shard, len(calls), 1, topic=topic)
        seconds = dice.one_of(*(HARD_CALL_CHUNKS if is_hard else CALL_CHUNKS)) * CHUNK_HOPS / 100
        calls.append(chunks_of(draw_example(dice, corpus, seconds)))
    np.save(unfinished := path.with_suffix(".part.npy"), np.concatenate(calls))
    unfinished.replace(path)


def _spectra(audio: Signal, hop: int) -> NDArray[np.complex64]:
    """As the suppressor's analysis gives them."""
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    frames = sliding_window_view(np.pad(audio.astype(np.float32), (hop, 0)), 2 * hop)[::hop]
    return _to_bins(np.fft.rfft(frames * window))


def _to_bins(spectra: NDArray[Any]) -> NDArray[np.complex64]:
    fitted = np.zeros((*spectra.shape[:-1], BINS), np.complex64)
    fitted[..., : spectra.shape[-1]] = spectra[..., :BINS]
    return fitted


def _as_bytes(values: NDArray[np.float32]) -> NDArray[np.int8]:
    return np.rint(values * BYTE_STEPS).clip(-127, 127).astype(np.int8)
