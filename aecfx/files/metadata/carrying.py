"""Reading a source's metadata, writing it to an output, and finding what did not arrive."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import mutagen
from mutagen.flac import FLAC
from mutagen.oggopus import OggOpus
from mutagen.oggvorbis import OggVorbis

from aecfx.errors import RunError
from aecfx.files.chunks import dialect_of
from aecfx.files.encoding import QUICKTIME, Encoding
from aecfx.files.ffmpeg import FfmpegSource
from aecfx.files.metadata import chunked, id3, muxed, vorbis
from aecfx.files.metadata.model import DAMAGED, Chapter, Metadata, Native
from aecfx.files.reading import open_source
from aecfx.files.sndfile import OGG_HEAD_WITHIN_BYTES, SndfileSource
from aecfx.files.source import Source


def metadata_of(source: Source) -> Metadata:
    if isinstance(source, FfmpegSource):
        found = muxed.read(source)
    else:
        assert isinstance(source, SndfileSource)
        found = _read(source.path, source.format, source.rate_hz)
    return found.lasting(source.duration_s)


def _read(path: Path, sndfile_format: str, rate_hz: int) -> Metadata:
    if dialect := dialect_of(path):
        return chunked.read(path, dialect, rate_hz)
    if sndfile_format not in ("FLAC", "OGG"):
        return id3.load(path, rate_hz)
    try:
        return vorbis.read(_with_comments(path, sndfile_format), rate_hz)
    except (mutagen.MutagenError, ValueError):
        return DAMAGED


def _with_comments(path: Path, sndfile_format: str) -> mutagen.FileType:
    if sndfile_format == "FLAC":
        return FLAC(path)
    with path.open("rb") as file:
        return (OggOpus if b"OpusHead" in file.read(OGG_HEAD_WITHIN_BYTES) else OggVorbis)(path)


def moved(
    metadata: Metadata, time_s: Callable[[float], float], timecode_s: Fraction | None
) -> Metadata:
    """For audio whose time t has become `time_s`(t). A format's own pieces cannot be moved."""
    chapters = tuple(
        Chapter(max(time_s(start_s), 0), end_s and max(time_s(end_s), 0), title)
        for start_s, end_s, title in metadata.chapters
    )
    if (chapters, timecode_s) == (metadata.chapters, metadata.timecode_s):
        return metadata
    natives = tuple(
        Native(None, one.name)
        if any(family.holds_times(one.piece) for family in (chunked, id3, vorbis))
        else one
        for one in metadata.natives
    )
    return replace(metadata, chapters=chapters, timecode_s=timecode_s, natives=natives)


def carry(metadata: Metadata, path: Path, encoding: Encoding, name: object) -> list[str]:
    """Complete a file that has its audio, and name what it could not take.

    The file is read back to tell, because formats and versions of ffmpeg drop things in silence.
    """
    if metadata == Metadata():
        return []
    try:
        _write(metadata, path, encoding)
    except (mutagen.MutagenError, OSError) as error:
        raise RunError(
            f"Cannot write the tags of {name}: {error}. Free some space, or write elsewhere."
        ) from None
    return _missing(metadata, path).names()


def _write(metadata: Metadata, path: Path, encoding: Encoding) -> None:
    rate_hz = encoding.rate_hz
    if dialect := dialect_of(path):
        chunked.write(path, dialect, metadata, rate_hz)
    elif encoding.format in ("FLAC", "OGG"):
        vorbis.write(file := _with_comments(path, encoding.format), metadata, rate_hz)
        file.save()
    elif encoding.format == "MP3" and (frames := id3.frames_of(metadata, rate_hz)):
        frames.save(path)
    elif encoding.format in QUICKTIME and not muxed.needs_quicktime_keys(metadata, encoding.format):
        muxed.add_to_mp4(path, _missing(metadata, path), rate_hz)


def _missing(metadata: Metadata, path: Path) -> Metadata:
    if not metadata.names():
        return Metadata()
    with open_source(path) as written:
        return metadata.without(metadata_of(written))
