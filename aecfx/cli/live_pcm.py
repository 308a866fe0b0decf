"""Raw interleaved samples on pipes.

Through the descriptors, unbuffered: nothing is held back, and a thread that is still waiting on
one does not block the interpreter's exit.
"""

import os
from collections.abc import Iterable, Iterator
from math import inf
from time import monotonic

from aecfx._util.systems import writing_to_a_pipe
from aecfx.core import pcm
from aecfx.core.processor import Audio

FORMATS = {"s16le": pcm.S16LE, "f32le": pcm.F32LE}
READ_BYTES = 1 << 16


class PipeReader:
    def __init__(self, descriptor: int, sample_format: str, channels: int) -> None:
        self.is_discarding = False
        self.empty_since_s = inf  # by `monotonic`; infinite unless it is waiting for more
        self._descriptor, self._decoder = descriptor, pcm.Decoder(channels, FORMATS[sample_format])

    def __iter__(self) -> Iterator[Audio]:
        while True:
            self.empty_since_s = monotonic()
            if not (more := os.read(self._descriptor, READ_BYTES)):
                return
            self.empty_since_s, audio = inf, self._decoder.decode(more)
            if not self.is_discarding:
                yield audio


def write_blocks(descriptor: int, sample_format: str, blocks: Iterable[Audio]) -> None:
    with writing_to_a_pipe():
        for block in blocks:
            rest = pcm.encode(block, FORMATS[sample_format])
            while rest:
                rest = rest[os.write(descriptor, rest) :]
