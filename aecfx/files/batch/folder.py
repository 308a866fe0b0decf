"""The pairs in a folder and its subfolders, found by their names."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from aecfx.errors import AecfxError
from aecfx.files.batch.entry import Entry, output_name
from aecfx.files.batch.job import receipt_of
from aecfx.files.choice import Choice
from aecfx.files.container import Container
from aecfx.files.encoding import FORMATS

_ROLE = re.compile(r"(?:(.*)[-_. ])?(mic|ref|lpb|far)", re.IGNORECASE | re.DOTALL)
# Notes, transcripts and editors' waveform caches share a recording's name.
_SIDECAR = re.compile(
    r"\.(txt|md|json|csv|tsv|xml|ya?ml|log|lab|srt|vtt|textgrid|png|jpe?g|pdf|html|np[yz]"
    r"|asd|pkf?|sfk|reapeaks|md5|sha\d+|bak|tmp|part)",
    re.IGNORECASE,
)
# These count even when damaged. Under any other name, a file counts if it opens as audio.
_WITH_TRACKS = re.compile(
    r"\.(mk[av]|m4[av]|mp4|mov|webm|avi|flv|m?2?ts|mxf|wmv|3g[p2]|mpe?g|vob|og[gv])", re.IGNORECASE
)
NAMES_SHOWN = 8
_log = logging.getLogger("aecfx")


def entries_in(root: Path, extension: str, choice: Choice | None = None) -> Iterator[Entry]:
    """The pairs, and each other file in which `choice` can find both sides."""
    has_pairs, singles = False, list[Path]()
    for folder, names in _walk(root):
        groups: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
        for path in (folder / name for name in names):
            if _SIDECAR.fullmatch(path.suffix):
                continue
            if found := _ROLE.fullmatch(path.stem):
                recording = unicodedata.normalize("NFC", found[1] or "")
                groups[recording][found[2].lower()].append(path)
            else:
                singles.append(path)
        for files in groups.values():
            # The far end is the reference only where nothing says what was really played.
            mics, references = files["mic"], files["ref"] + files["lpb"] or files["far"]
            if mics:
                has_pairs |= bool(references)
                output = output_name(mics[0].relative_to(root), extension)
                yield Entry(mics[0], tuple(references), output, _problem(mics, references))
            elif choice:  # such as "so far.mp4"
                singles += chain(*files.values())
            else:
                _log.warning(f"{references[0]} has no microphone file beside it, and is left out.")
    yield from _recordings(singles, root, extension, choice, has_pairs)


def _recordings(
    singles: list[Path], root: Path, extension: str, choice: Choice | None, has_pairs: bool
) -> Iterator[Entry]:
    left_out = []
    for path in sorted(singles):
        if _is_output(path, root) or not is_media(path):
            continue
        if choice and _holds_both_sides(path, choice, has_pairs):
            yield Entry(path, (), output_name(path.relative_to(root), extension))
        else:
            left_out.append(str(path))
    if left_out:
        names = left_out[:NAMES_SHOWN] + ["and more"] * (len(left_out) > NAMES_SHOWN)
        _log.warning(
            f"{len(left_out)} file(s) belong to no pair, and are left out: {', '.join(names)}. "
            "Name them NAME_mic and NAME_ref, or use a CSV list."
        )


def _holds_both_sides(path: Path, choice: Choice, has_pairs: bool) -> bool:
    if choice.mic_track or choice.ref_track:
        return bool(_WITH_TRACKS.fullmatch(path.suffix)) or path.suffix[1:].lower() not in FORMATS
    return not has_pairs  # or else the channels that are named are those of the pairs


def _is_output(path: Path, root: Path) -> bool:
    """Whether a batch wrote it, which a name such as "spring clean" cannot tell."""
    folders = (root / inside for inside in path.relative_to(root).parents)
    return any(receipt_of(folder, path.relative_to(folder)).exists() for folder in folders)


def is_media(path: Path) -> bool:
    if _WITH_TRACKS.fullmatch(path.suffix) or path.suffix[1:].lower() in FORMATS:
        return True
    try:
        return path.is_file() and bool(Container(path, path.name).tracks)
    except AecfxError:
        return False


def _walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Folders and their files, in order, without hidden ones; links are followed once."""

    def unreadable(error: OSError) -> None:
        _log.warning(f"{error.filename} is left out: {error.strerror}.")

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=unreadable, followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in seen
        seen.add(real)
        subfolders[:] = _visible(subfolders) if is_new else []
        if is_new:
            yield Path(folder), _visible(names)


def _visible(names: list[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))


def _problem(mics: list[Path], references: list[Path]) -> str:
    for side, files in (("microphone", mics), ("reference", references)):
        if len(files) > 1:
            names = " and ".join(file.name for file in files)
            return f"Both {names} could be the {side}. Keep one, or use a CSV list."
    return ""
