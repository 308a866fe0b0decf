"""Raw interleaved samples, which arrive in chunks that need not end with a frame."""

import numpy as np

from aecfx.core import g711
from aecfx.core.arrays import like, to_planar
from aecfx.core.processor import Audio

Bytes = bytes | bytearray | memoryview
BYTES = (bytes, bytearray, memoryview)
S16LE, F32LE = "<i2", "<f4"
ENCODINGS = {"s16le": S16LE, "mulaw": "mulaw", "alaw": "alaw"}  # as a stream's caller names them


class Decoder:
    def __init__(self, channels: int, sample_type: str = S16LE) -> None:
        self._channels, self._law = channels, g711.LEVELS.get(sample_type)
        self._type = np.dtype(sample_type if self._law is None else np.uint8)
        self._waiting = bytearray()

    def __len__(self) -> int:
        """Whole frames."""
        return len(self._waiting) // (self._channels * self._type.itemsize)

    def push(self, chunk: Bytes) -> None:
        self._waiting += bytes(chunk)

    def pop(self, frames: int) -> Audio:
        size = frames * self._channels * self._type.itemsize
        samples = np.frombuffer(self._waiting[:size], self._type).reshape(frames, self._channels)
        del self._waiting[:size]
        samples = samples if self._law is None else self._law[samples]
        return to_planar(np.ascontiguousarray(samples.T), "audio", self._channels)

    def decode(self, chunk: Bytes, block: int = 1) -> Audio:
        """All whole blocks so far. The rest waits for the next chunk."""
        self.push(chunk)
        return self.pop(len(self) - len(self) % block)

    def clear(self) -> None:
        self._waiting.clear()


def encode(audio: Audio, sample_type: str = S16LE) -> bytes:
    if sample_type in g711.LEVELS:
        return g711.compressed(like(audio, np.zeros((0, 0), S16LE)), sample_type).T.tobytes()
    return like(audio, np.zeros((0, 0), sample_type)).T.tobytes()
