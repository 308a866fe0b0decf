"""WAV files whose header understates the audio: written to a pipe, or by a recorder that died."""

import re
import shutil
import struct
from dataclasses import dataclass
from pathlib import Path

CHUNK = struct.Struct("<4sI")  # name, size in bytes
DS64 = struct.Struct("<QQQI")  # RF64's sizes: file, audio, frames (optional), table
RIFF_HEADER_BYTES = 12
NO_SIZE = 0xFFFFFFFF
MAX_CHUNKS, MAX_FORMAT_BYTES = 256, 1024
PADDING_BYTES = 4096  # some writers round a file up to whole disk blocks
# What may follow the audio: another chunk, or a tag that some editors append.
_CHUNK_NAME = re.compile(rb"\0?([\w ]{4}|ID3|TAG)")


def is_placeholder(size: int) -> bool:
    """Writers to pipes put a size near the largest integer in place of the unknown one."""
    return any(abs(size - limit) < 1 << 25 for limit in (1 << 31, 1 << 32, 1 << 63))


@dataclass(frozen=True)
class Layout:
    format_chunk: bytes
    audio_start: int
    audio_bytes: int


def understated_layout(path: Path) -> Layout | None:
    """The true layout, if this is a WAV file with more audio than its header says."""
    with path.open("rb") as file:
        header = file.read(RIFF_HEADER_BYTES)
        if header[:4] not in (b"RIFF", b"RF64") or header[8:] != b"WAVE":
            return None
        chunks: dict[bytes, bytes] = {}
        for _ in range(MAX_CHUNKS):
            name, size = CHUNK.unpack(file.read(CHUNK.size).ljust(CHUNK.size, b"\0"))
            start = file.tell()
            if name == b"data":
                break
            chunks[name] = file.read(min(size, MAX_FORMAT_BYTES))
            file.seek(start + size + size % 2)
        if name != b"data" or b"fmt " not in chunks:
            return None
        if b"ds64" in chunks:
            size = DS64.unpack_from(chunks[b"ds64"].ljust(DS64.size, b"\0"))[1]
        present = path.stat().st_size - start
        if present <= size + (PADDING_BYTES if size else 0):
            return None
        file.seek(start + size)
        if not is_placeholder(size) and _is_chunk(file.read(CHUNK.size + 1), present - size):
            return None
        return Layout(chunks[b"fmt "], start, present)


def _is_chunk(head: bytes, bytes_left: int) -> bool:
    found = _CHUNK_NAME.match(head)
    if not found or len(found[1]) < 4:
        return bool(found)
    return (
        int.from_bytes(head[found.end() :][:4], "little") <= bytes_left
    )  # audio may look like a name


def write_mended(path: Path, layout: Layout, target: Path) -> None:
    """Copy the audio to `target` under a true header."""
    padding = bytes(len(layout.format_chunk) % 2)
    body = CHUNK.pack(b"fmt ", len(layout.format_chunk)) + layout.format_chunk + padding
    file_bytes = len(b"WAVE") + len(body) + CHUNK.size + layout.audio_bytes
    if file_bytes < NO_SIZE:
        header = CHUNK.pack(b"RIFF", file_bytes) + b"WAVE"
    else:
        sizes = DS64.pack(file_bytes + CHUNK.size + DS64.size, layout.audio_bytes, 0, 0)
        header = CHUNK.pack(b"RF64", NO_SIZE) + b"WAVE" + CHUNK.pack(b"ds64", DS64.size) + sizes
    with path.open("rb") as file, target.open("wb") as copy:
        copy.write(header + body + CHUNK.pack(b"data", min(layout.audio_bytes, NO_SIZE)))
        file.seek(layout.audio_start)
        shutil.copyfileobj(file, copy)
