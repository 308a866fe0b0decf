"""Files that were joined end to end, as with `cat`, of which libsndfile gives only the first."""

import io
import os
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

ID3_HEADER_BYTES, ID3V1_BYTES, OGG_HEADER_BYTES = 10, 128, 27
MP3_TAG_WITHIN_BYTES = 64  # the length tag follows the first frame's side information
HAS_FRAMES, HAS_BYTES = 1, 2  # flags of that tag
BIT_RATE_RANGE = 20  # of one MP3: its highest over its lowest
FIRST_PAGE = 2  # flag of an Ogg page


class Part(NamedTuple):
    start: int
    end: int
    states_length: bool = True


def mp3_parts(path: Path) -> list[Part]:
    parts, start, size = list[Part](), 0, path.stat().st_size
    with path.open("rb") as file:
        while True:
            start = _past_id3(file, start)
            frame = _read(file, start, MP3_TAG_WITHIN_BYTES)
            if frame[:1] != b"\xff":
                return parts or [Part(0, size)]
            tag = frame[max(frame.find(b"Xing"), frame.find(b"Info")) :]
            if len(tag) < 16:
                return [*parts, Part(start, size, states_length=False)]
            length = int.from_bytes(tag[12:16] if tag[7] & HAS_FRAMES else tag[8:12])
            if not tag[7] & HAS_BYTES or not length:
                return [*parts, Part(start, size)]
            parts.append(Part(start, start := min(start + length, size)))


def ogg_parts(path: Path) -> list[Part]:
    starts, at, was_first = [0], 0, True
    with path.open("rb") as file:
        while (page := _read(file, at, OGG_HEADER_BYTES)).startswith(b"OggS") and page[26:]:
            is_first = bool(page[5] & FIRST_PAGE)
            starts += [at] * (is_first and not was_first)
            at, was_first = at + len(page) + page[26] + sum(file.read(page[26])), is_first
    return list(map(Part, starts, [*starts[1:], path.stat().st_size]))


def wav_parts(path: Path) -> list[Part]:
    """One part for any other kind of file."""
    starts, at = list[int](), 0
    with path.open("rb") as file:
        while (header := _read(file, at, 12)).startswith(b"RIFF") and header.endswith(b"WAVE"):
            starts.append(at)
            at += 8 + int.from_bytes(header[4:8], "little")
    return list(map(Part, starts or [0], [*starts[1:], path.stat().st_size]))


def _past_id3(file: BinaryIO, at: int) -> int:
    while True:
        header = _read(file, at, ID3_HEADER_BYTES)
        if header.startswith(b"ID3"):  # its size is four digits of 7 bits
            at += ID3_HEADER_BYTES + sum(byte << 7 * n for n, byte in enumerate(header[:5:-1]))
        elif header.startswith(b"TAG"):
            at += ID3V1_BYTES
        else:
            return at


def _read(file: BinaryIO, at: int, size: int) -> bytes:
    file.seek(at)
    return file.read(size)


class PartFile(io.RawIOBase):
    """One part, as if it were a file of its own."""

    def __init__(self, file: BinaryIO, part: Part) -> None:
        self._file, self._part = file, part
        file.seek(part.start)

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(max(min(len(buffer), self._part.end - self._file.tell()), 0))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (self._part.start, self._file.tell(), self._part.end)[whence]
        return self._file.seek(max(origin + offset, self._part.start)) - self._part.start

    def tell(self) -> int:
        return self._file.tell() - self._part.start


class OpenEndedFile(PartFile):
    """An MP3 of unstated length, which libsndfile would stop where it guesses the end to be.

    It guesses from the first frame's bit rate and the size, so this claims a size that is too big.
    """

    def readinto(self, buffer: Any) -> int:
        if self.unread >= 0:
            return super().readinto(buffer)
        buffer[:] = bytes(len(buffer))  # where it looks for a closing tag
        return len(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        excess = BIT_RATE_RANGE * (self._part.end - self._part.start)
        return super().seek(offset + excess * (whence == os.SEEK_END), whence)

    @property
    def unread(self) -> int:
        return self._part.end - self._file.tell()
