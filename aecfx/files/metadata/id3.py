"""ID3 tags: those of MP3, and the fullest that WAV and AIFF have."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from mutagen import MutagenError, id3

from aecfx.files.metadata.model import (
    DAMAGED,
    TIMECODE_TAG,
    Chapter,
    Cover,
    Metadata,
    Native,
    describes_encoding,
    folded,
    one_text,
)

FRAMES = {
    "title": "TIT2",
    "artist": "TPE1",
    "album": "TALB",
    "album_artist": "TPE2",
    "performer": "TPE3",
    "composer": "TCOM",
    "genre": "TCON",
    "date": "TDRC",
    "track": "TRCK",
    "disc": "TPOS",
    "grouping": "TIT1",
    "compilation": "TCMP",
    "copyright": "TCOP",
    "publisher": "TPUB",
    "language": "TLAN",
    "encoded_by": "TENC",
    "encoder": "TSSE",
}
_KEYS = {frame: key for key, frame in FRAMES.items()} | {"COMM": "comment", "USLT": "lyrics"}
_UTF8 = {"encoding": id3.Encoding.UTF8}
MAX_CHAPTERS = 255  # a table of contents counts them in one byte


def load(file: Path | BinaryIO, rate_hz: int) -> Metadata:
    try:
        return _understood(id3.ID3(file), rate_hz)
    except id3.ID3NoHeaderError:
        return Metadata()
    except MutagenError:
        return DAMAGED


def _understood(frames: id3.ID3, rate_hz: int) -> Metadata:
    pairs, covers, chapters, natives = [], [], [], []
    for frame in frames.values():
        name, key = "", getattr(frame, "desc", "") or _KEYS.get(frame.FrameID, frame.FrameID)
        if frame.FrameID.startswith(("T", "COMM", "USLT")):
            if describes_encoding(key):
                continue
            texts = [frame.text] if isinstance(frame.text, str) else frame.text
            pairs += [(key, str(text)) for text in texts]
        elif frame.FrameID == "APIC":
            covers.append(Cover(frame.data, frame.mime, int(frame.type), frame.desc))
        elif frame.FrameID == "CHAP":
            title = str(frame.sub_frames.get("TIT2", ""))
            chapters.append(Chapter(frame.start_time / 1000, frame.end_time / 1000, title))
        elif frame.FrameID != "CTOC":
            name = f"the ID3 frame {frame.FrameID}"
        natives.append(Native(frame, name))
    return Metadata.of_tags(
        pairs, rate_hz, covers=tuple(covers), chapters=tuple(chapters), natives=tuple(natives)
    )


def is_of_chapters(piece: object) -> bool:
    return isinstance(piece, id3.CHAP | id3.CTOC)


def holds_times(piece: object) -> bool:
    return folded(getattr(piece, "desc", "")) == TIMECODE_TAG or is_of_chapters(piece)


def frames_of(metadata: Metadata, rate_hz: int) -> id3.ID3:
    """The input's own frames, and new ones for all that those do not say."""
    frames = id3.ID3()
    for frame in metadata.pieces(id3.Frame):
        frames.add(frame)
    for frame in _new_frames(metadata.without(_understood(frames, rate_hz)), rate_hz):
        frames.add(frame)
    return frames


def _new_frames(metadata: Metadata, rate_hz: int) -> Iterator[Any]:
    for key, values in metadata.tags_with_timecode(rate_hz).items():
        yield _text_frame(key, values)
    for number, cover in enumerate(metadata.covers):
        description = cover.description + " " * number  # no two may be the same
        yield id3.APIC(
            mime=cover.media_type, type=cover.kind, desc=description, data=cover.image, **_UTF8
        )
    names = [f"ch{number}" for number in range(len(metadata.chapters))]
    for name, (start_s, end_s, title) in zip(names, metadata.chapters, strict=True):
        start_ms, end_ms = round(1000 * start_s), round(1000 * (end_s or start_s))
        yield id3.CHAP(name, start_ms, end_ms, sub_frames=[id3.TIT2(text=title, **_UTF8)])
    if names:
        yield id3.CTOC("toc", id3.CTOCFlags.TOP_LEVEL | id3.CTOCFlags.ORDERED, names[:MAX_CHAPTERS])


def _text_frame(key: str, values: list[str]) -> Any:
    if key.lower() == "comment":
        return id3.COMM(text=values, **_UTF8)
    if key.lower() == "lyrics":
        return id3.USLT(text=one_text(values), **_UTF8)
    if key.lower() in FRAMES:
        frame = getattr(id3, FRAMES[key.lower()])(text=values, **_UTF8)
        if all(map(str, frame.text)):  # a date in words gives an empty frame
            return frame
    return id3.TXXX(desc=key, text=values, **_UTF8)
