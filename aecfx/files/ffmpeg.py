"""Files that only ffmpeg decodes: M4A, WebM, video."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aecfx.core.processor import Audio
from aecfx.errors import AudioError, MissingDependencyError
from aecfx.files.source import BLOCK_FRAMES, Source, checked_track

# Containers that hold their own audio. Playlists, which name other files and addresses, are out.
CONTAINERS = (
    "mov,matroska,avi,asf,flv,mpeg,mpegts,mxf,ogg,aac,ac3,eac3,dts,amr,ape,tta,wv,"
    "caf,wav,w64,aiff,au,flac,mp3"
)
SUBTYPES = {8: "PCM_U8", 16: "PCM_16", 24: "PCM_24", 32: "PCM_32"}
SAMPLE_BYTES = 4
LEAST_GAP_S = 0.03  # a smaller one is the jitter of a recorder's timestamps


def require_ffmpeg(what: str, other_cure: str) -> None:
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise MissingDependencyError(
            f"{what} ffmpeg, which is not installed: install ffmpeg, or {other_cure}."
        )


class Container:
    """A local file, and ffprobe's account of its streams."""

    def __init__(self, path: Path, name: str) -> None:
        require_ffmpeg(
            f"{name} is not WAV, FLAC, AIFF, Ogg, Opus or MP3 audio, or it is damaged. "
            "M4A, WebM and video files need",
            "convert the file to WAV",
        )
        self.input = ["-protocol_whitelist", "file", "-format_whitelist", CONTAINERS]
        self.input += ["-i", f"file:{path.absolute()}"]
        if (found := self.probe("-show_streams", "-show_format")) is None:
            raise AudioError(
                f"{name} is not audio in a known format, or its header is damaged. "
                "Export it again as WAV or FLAC; raw samples need a header."
            )
        whole_file = {"duration": found["format"].get("duration", 0)}
        self.streams: list[dict[str, Any]] = [whole_file | one for one in found["streams"]]
        self.tracks = [one for one in self.streams if one.get("codec_type") == "audio"]
        if not self.tracks:
            raise AudioError(f"{name} has no audio track. Choose a file with sound.")

    def probe(self, *questions: str) -> Any:
        command = ["ffprobe", "-v", "error", *self.input, "-of", "json", *questions]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        return None if done.returncode else json.loads(done.stdout.decode(errors="replace"))


class FfmpegSource(Source):
    """One audio track, from its own first sample, with silence where its timestamps have a gap."""

    def __init__(self, container: Container, name: str, track: int | None) -> None:
        """`track` counts from 1. Without it, the first is taken."""
        self.container, self._is_chosen, count = container, track is not None, len(container.tracks)
        self.stream = stream = container.tracks[checked_track(track, count, name) - 1]
        name = f"track {track} of {name}" if track and count > 1 else name
        rate_hz = int(stream.get("sample_rate", 0))
        super().__init__(name, rate_hz, int(stream.get("channels", 0)), 0, _subtype(stream))
        self.frames = round(float(stream["duration"]) * rate_hz)

    @cached_property
    def start_s(self) -> float:
        """Of the first sample after the encoder's delay, which the header's start time includes."""
        which = "-select_streams", str(self.stream["index"]), "-read_intervals", "%+#8"
        found = self.container.probe(*which, "-show_entries", "frame=best_effort_timestamp_time")
        first: dict[str, str] = next(iter((found or {}).get("frames", [])), {})
        return float(first.get("best_effort_timestamp_time", self.stream.get("start_time", 0)))

    def decode(self) -> Iterator[Audio]:
        command = ["ffmpeg", "-nostdin", "-v", "error", *self.container.input]
        command += ["-map", f"0:{self.stream['index']}", "-ar", str(self.rate_hz)]
        command += ["-af", f"aresample=async=1:min_hard_comp={LEAST_GAP_S}", "-f", "f32le", "-"]
        frame_bytes, frames = SAMPLE_BYTES * self.channels, 0
        with (
            tempfile.TemporaryFile() as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process,
        ):
            assert process.stdout
            try:
                while count := len(data := process.stdout.read(BLOCK_FRAMES * frame_bytes)):
                    samples = np.frombuffer(data, "<f4", count // frame_bytes * self.channels)
                    frames += count // frame_bytes
                    yield samples.reshape(-1, self.channels).T.copy()
                status = process.wait()
            finally:
                process.kill()
            if status < 0:
                raise AudioError(f"ffmpeg was killed while it read {self.name}. Try again.")
            self.cut_short |= bool(status or errors.tell())
        self.frames = frames  # a container's length may be that of its video

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if (count := len(self.container.tracks)) > 1 and not self._is_chosen:
            yield (
                f"{self.name} has {count} audio tracks, and the first was used. "
                "`aecfx cancel` takes another with --mic-track or --ref-track."
            )


def _subtype(track: dict[str, Any]) -> str:
    """Lossless tracks keep their depth; lossy ones have none, and get 16 bits."""
    if track.get("codec_name", "").startswith("pcm_f"):
        return "FLOAT"
    bits = int(track.get("bits_per_raw_sample") or track.get("bits_per_sample") or 0)
    return SUBTYPES.get(bits, "PCM_16")
