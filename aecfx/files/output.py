"""An output that is shaped like an input: its rate, its length and its sample type."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from aecfx.core.processor import Audio
from aecfx.files.destination import PIPE, AnyPath
from aecfx.files.encoding import choose_encoding
from aecfx.files.ffmpeg import FfmpegSource
from aecfx.files.source import resampled
from aecfx.files.track import Track
from aecfx.files.writing import clipping_warning, write_blocks


@dataclass(frozen=True)
class Written:
    """What `render` reports, and the start of what `cancel` does."""

    output: str
    rate_hz: int
    channels: int
    frames: int
    clipped_samples: int

    def __str__(self) -> str:
        name = "standard output" if self.output == PIPE else self.output
        seconds = self.frames / self.rate_hz
        return f"Wrote {name}: {seconds:.1f} s, {self.channels} channel(s) at {self.rate_hz} Hz"


class Output:
    """Refuses at once a format that cannot hold the track."""

    def __init__(
        self, path: AnyPath, like: Track, *, force: bool, channels: int | None = None
    ) -> None:
        self._channels = channels or like.channels
        self._path, self._track, self._force = path, like, force
        self._source = source = like.sources[0]
        self._encoding = choose_encoding(
            path, source.rate_hz, self._channels, source.frames, source.subtype
        )

    def write(self, blocks: Iterable[Audio], on_progress: Callable[[float], None]) -> Written:
        """Take blocks at the track's rate. `on_progress` gets the share that is done."""
        source, channels = self._source, self._channels
        blocks = resampled(
            blocks, self._track.rate_hz, source.rate_hz, channels, lambda: source.frames
        )

        def counted() -> Iterator[Audio]:
            frames = 0
            for block in blocks:
                yield block
                frames += block.shape[1]
                on_progress(frames / source.frames)

        replaced = source if isinstance(source, FfmpegSource) else None
        clipped = write_blocks(
            self._path, counted(), self._encoding, force=self._force, replaced=replaced
        )
        return Written(str(self._path), source.rate_hz, channels, source.frames, clipped)

    def warnings(self, written: Written) -> Iterator[str]:
        if written.clipped_samples:
            yield clipping_warning(self._path, written.clipped_samples)
        if self._track.rate_hz < written.rate_hz:
            yield (
                f"{self._source.name} was processed at {self._track.rate_hz} Hz, the highest rate "
                f"of a chain: the output has nothing above {self._track.rate_hz // 2} Hz."
            )
