"""The pairs in a folder and its subfolders, found by their names."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from aecfx.files.batch.entry import Entry, output_name

_ROLE = re.compile(r"(?:(.*)[-_. ])?(mic|ref|lpb|far)", re.IGNORECASE | re.DOTALL)
# Notes, transcripts and editors' waveform caches share a recording's name.
_SIDECAR = re.compile(
    r"\.(txt|md|json|csv|tsv|xml|ya?ml|log|lab|srt|vtt|textgrid|png|jpe?g|pdf|html|np[yz]"
    r"|asd|pkf?|sfk|reapeaks|md5|sha\d+|bak|tmp|part)",
    re.IGNORECASE,
)
_WITH_TRACKS = re.compile(r"\.(mk[av]|m4[av]|mp4|mov|webm|avi|flv|m?2?ts|mxf|wmv)", re.IGNORECASE)
_log = logging.getLogger("aecfx")


def entries_in(root: Path, extension: str) -> Iterator[Entry]:
    for folder, names in _walk(root):
        groups: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
        for path in (folder / name for name in names):
            if (found := _ROLE.fullmatch(path.stem)) and not _SIDECAR.fullmatch(path.suffix):
                recording = unicodedata.normalize("NFC", found[1] or "")
                groups[recording][found[2].lower()].append(path)
        for files in groups.values():
            # The far end is the reference only where nothing says what was really played.
            mics, references = files["mic"], files["ref"] + files["lpb"] or files["far"]
            if not mics:
                _log.warning(f"{references[0]} has no microphone file beside it, and is left out.")
                continue
            output = output_name(mics[0].relative_to(root), extension)
            yield Entry(mics[0], tuple(references), output, _problem(mics, references))


def recordings_in(root: Path, extension: str) -> Iterator[Entry]:
    """The pairs, and beside them each file that can hold both sides as tracks."""
    paired = set()
    for entry in entries_in(root, extension):
        paired |= {entry.mic, *entry.references}
        yield entry
    for folder, names in _walk(root):
        for path in (folder / name for name in names):
            is_output = path.stem.lower().endswith("clean")
            if _WITH_TRACKS.fullmatch(path.suffix) and path not in paired and not is_output:
                yield Entry(path, (), output_name(path.relative_to(root), extension))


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
