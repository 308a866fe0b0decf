"""A room out of what a stream's stages know, and at another sample rate."""

from math import floor, gcd

import numpy as np

from aecfx.core.processor import Audio, CaptureProcessor, Findings, Setup
from aecfx.core.room import Room


def room_of(processor: CaptureProcessor, findings: Findings, setup: Setup) -> Room:
    """Without a canceller that shows its paths, it holds only the delay."""
    rate_hz, delay_frames = setup.rate_hz, findings.delay_frames
    if (paths := processor.echo_paths()) is None:
        unknown = np.zeros((setup.channels, setup.speakers, 0), np.float32)
        return Room(rate_hz, unknown, delay_frames=delay_frames)
    start_frames = floor(findings.reference_delay_frames)
    if fraction := findings.reference_delay_frames - start_frames:
        size = 2 * paths.shape[2]
        delay = np.exp(-2j * np.pi * fraction * np.fft.rfftfreq(size))
        paths = np.fft.irfft(np.fft.rfft(paths, size) * delay)[..., : size // 2].astype(np.float32)
    return Room(rate_hz, paths, start_frames, delay_frames, processor.path_covariance())


def without_paths(room: Room) -> Room:
    return Room(room.rate_hz, room.paths[..., :0], delay_frames=room.delay_frames)


def at_rate(room: Room, rate_hz: int) -> Room:
    """With a covariance for each bin of two hops. Past its own band, that stays as at the top."""
    covariance, ratio = room.covariance, rate_hz / room.rate_hz
    if covariance is not None:
        last = covariance.shape[-1] - 1
        bins = np.linspace(0, ratio * last, rate_hz // 100 + 1).round().clip(0, last)
        covariance = covariance[..., bins.astype(int)]
    if ratio == 1 or not room.paths.size:
        paths, start_frames = room.paths, round(ratio * room.start_frames)
    else:
        taps = room.taps(max(room.start_frames, 0) + room.paths.shape[2])
        paths, start_frames = resampled_paths(taps, room.rate_hz, rate_hz), 0
    delay_frames = room.delay_frames and ratio * room.delay_frames
    return Room(rate_hz, paths, start_frames, delay_frames, covariance)


def resampled_paths(paths: Audio, from_hz: int, to_hz: int) -> Audio:
    from scipy.signal import resample_poly

    down, up = (rate_hz // gcd(from_hz, to_hz) for rate_hz in (from_hz, to_hz))
    return (resample_poly(paths, up, down, axis=-1) * down / up).astype(np.float32)
