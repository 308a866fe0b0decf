"""Output that only ffmpeg writes: M4A, and a video with one of its audio tracks replaced."""

import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aecfx.core.processor import Audio
from aecfx.errors import RunError
from aecfx.files.encoding import MUXERS, Encoding
from aecfx.files.ffmpeg import FfmpegSource

BITS_PER_CHANNEL_AND_S = {"aac": 128_000, "libopus": 96_000}
LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")  # of a WAV file
REMADE = ("tmcd", "text")  # data streams that the muxer writes itself: time code and chapters


def mux(
    blocks: Iterable[Audio],
    encoding: Encoding,
    into: Path,
    name: object,
    replaced: FfmpegSource | None,
) -> int:
    """With `replaced`, all other streams of its file are copied. Return the samples clipped."""
    replaced, clipped = None if encoding.format == "m4a" else replaced, 0
    raw = ["-f", "f32le", "-ar", str(encoding.rate_hz), "-ac", str(encoding.channels)]
    if encoding.channels <= len(LAYOUTS):
        raw += ["-channel_layout", LAYOUTS[encoding.channels - 1]]
    raw += ["-itsoffset", f"{replaced.start_s if replaced else 0:.6f}", "-i", "pipe:0"]
    streams = _streams(encoding, replaced) if replaced else _coding(encoding, 0, "")
    command = ["ffmpeg", "-v", "error", *raw, *streams, "-f", MUXERS[encoding.format], "-y"]
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [*command, f"file:{into}"], 0, stdin=subprocess.PIPE, stderr=errors
        ) as run,
    ):
        assert run.stdin
        try:
            with suppress(BrokenPipeError), open(run.stdin.fileno(), "wb", closefd=False) as pipe:
                for block in blocks:
                    clipped += int(np.count_nonzero(np.abs(block) > 1))
                    pipe.write(block.clip(-1, 1).astype("<f4").T.tobytes())
            run.stdin.close()
            status = run.wait()
        finally:
            run.kill()
        errors.seek(0)
        complaint = errors.read(2000).decode(errors="replace").strip().partition("\n")[0]
    # Some versions end with status 0 when the disk is full.
    if status or "Error writing" in complaint or "Error closing" in complaint:
        raise RunError(
            f'Cannot write {name}: ffmpeg says "{complaint or status}". Check the free space. '
            "If the format cannot hold one of the streams, write .mkv, which holds any."
        )
    return clipped


def _streams(encoding: Encoding, replaced: FfmpegSource) -> list[str]:
    """Every stream keeps its place, its timestamps, its tags and its flags."""
    options = [*replaced.container.input, "-copyts", "-copy_unknown", "-c", "copy"]
    options += ["-map_metadata", "1", "-map_chapters", "1"]
    kept = [one for one in replaced.container.streams if _can_be_copied(one, encoding)]
    for place, stream in enumerate(kept):
        options += ["-map", "0:0" if stream is replaced.stream else f"1:{stream['index']}"]
        options += [f"-map_metadata:s:{place}", f"1:s:{stream['index']}"]
        if stream is replaced.stream:
            flags = "+".join(flag for flag, is_set in stream["disposition"].items() if is_set)
            options += [f"-disposition:{place}", flags or "0"]
            options += _coding(encoding, place, stream.get("codec_name", ""))
    return options


def _can_be_copied(stream: dict[str, Any], encoding: Encoding) -> bool:
    if stream.get("codec_type") == "attachment":
        return encoding.format == "mkv"
    if stream.get("codec_type") == "data":
        return encoding.format == "mov" and stream.get("codec_tag_string") not in REMADE
    return True


def _coding(encoding: Encoding, place: int, original: str) -> list[str]:
    """What plays everywhere in that format; in MKV and MOV, a lossless track stays lossless."""
    codec = "libopus" if encoding.format == "webm" else "aac"
    if encoding.format == "mkv" and original != "aac":
        codec = "libopus" if original == "opus" else "flac"
    if encoding.format == "mov" and original.startswith(("pcm_", "alac")):
        codec = original
    options = [f"-c:{place}", codec]
    if codec in BITS_PER_CHANNEL_AND_S:
        options += [f"-b:{place}", str(BITS_PER_CHANNEL_AND_S[codec] * encoding.channels)]
    return options
