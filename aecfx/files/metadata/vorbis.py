"""Vorbis comments and pictures: the tags of FLAC, Ogg Vorbis and Opus."""

import base64
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from mutagen import flac

from aecfx.files.metadata.model import (
    TIMECODE_TAG,
    Chapter,
    Cover,
    Metadata,
    Native,
    describes_encoding,
)

FIELDS = {"album_artist": "albumartist", "track": "tracknumber", "disc": "discnumber"}
PICTURE = "metadata_block_picture"
OTHER_BLOCKS = {2: "the FLAC application block", 5: "the cue sheet"}  # by their codes
MAX_FLAC_PICTURE_BYTES = 16_700_000  # a block counts its bytes in 24 bits
_FIELD = re.compile(r"[ -<>-}]+")
_CHAPTER = re.compile(r"chapter\d+")
_TIME = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d+)?)")


class Comment(NamedTuple):
    field: str
    text: str


def read(file: Any, rate_hz: int) -> Metadata:
    comments = [Comment(*pair) for pair in file.tags or () if not describes_encoding(pair[0])]
    pictures = [flac.Picture(base64.b64decode(t)) for f, t in comments if f.lower() == PICTURE]
    covers = (
        Cover(picture.data, picture.mime, picture.type, picture.desc)
        for picture in pictures + getattr(file, "pictures", [])
    )
    blocks = (
        Native(block, OTHER_BLOCKS[block.code])
        for block in getattr(file, "metadata_blocks", ())
        if block.code in OTHER_BLOCKS
    )
    texts = _understood([one for one in comments if one.field.lower() != PICTURE], rate_hz)
    return texts | Metadata(covers=tuple(covers), natives=tuple(blocks))


def _understood(comments: list[Comment], rate_hz: int) -> Metadata:
    by_field, chapters = {field.lower(): text for field, text in comments}, {}
    for field, text in by_field.items():
        if _CHAPTER.fullmatch(field) and (time := _TIME.fullmatch(text)):
            start_s = 3600 * int(time[1]) + 60 * int(time[2]) + float(time[3])
            chapters[field] = Chapter(start_s, None, by_field.get(f"{field}name", ""))
    keys = {field: key for key, field in FIELDS.items()}
    keys |= {} if "comment" in by_field else {"description": "comment"}
    pairs = [
        (keys.get(field.lower(), field.lower()), text)
        for field, text in comments
        if field.lower().removesuffix("name") not in chapters
    ]
    natives = tuple(map(Native, comments))
    return Metadata.of_tags(pairs, rate_hz, chapters=tuple(chapters.values()), natives=natives)


def holds_times(piece: object) -> bool:
    field = piece.field.lower() if isinstance(piece, Comment) else ""
    return isinstance(piece, flac.CueSheet) or field == TIMECODE_TAG or bool(_CHAPTER.match(field))


def write(file: Any, metadata: Metadata, rate_hz: int) -> None:
    """The input's own comments, and new ones for all that those do not say."""
    if file.tags is None:
        file.add_tags()
    own = metadata.pieces(Comment)
    new = _new_comments(metadata.without(_understood(own, rate_hz)), rate_hz)
    file.tags.extend(one for one in (*own, *new) if _FIELD.fullmatch(one.field))
    for cover in metadata.covers:
        picture = flac.Picture()
        picture.data, picture.mime = cover.image, cover.media_type
        picture.type, picture.desc = cover.kind, cover.description
        if not isinstance(file, flac.FLAC):
            file.tags.append((PICTURE.upper(), base64.b64encode(picture.write()).decode()))
        elif len(cover.image) <= MAX_FLAC_PICTURE_BYTES:
            file.add_picture(picture)
    if isinstance(file, flac.FLAC):
        file.metadata_blocks += metadata.pieces(flac.MetadataBlock)


def _new_comments(metadata: Metadata, rate_hz: int) -> Iterator[Comment]:
    for key, values in metadata.tags_with_timecode(rate_hz).items():
        yield from (Comment(FIELDS.get(key.lower(), key).upper(), value) for value in values)
    for number, chapter in enumerate(metadata.chapters):
        minutes, rest_ms = divmod(round(1000 * chapter.start_s), 60_000)
        time = f"{minutes // 60:02}:{minutes % 60:02}:{rest_ms / 1000:06.3f}"
        yield Comment(f"CHAPTER{number:03}", time)
        yield Comment(f"CHAPTER{number:03}NAME", chapter.title)
