"""The text of a list, and the files that it names, in any encoding."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from aecfx.files.batch.entry import BatchError

MAX_LIST_BYTES = 64 << 20
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What spreadsheets use for plain "CSV". A reading counts only if a file has that very name.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949")
CURE = "Save it as CSV UTF-8, with the column titles mic and ref."


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_LIST_BYTES:
        raise BatchError(f"{path} is over the limit of {MAX_LIST_BYTES >> 20} MiB. Split the list.")
    with path.open("rb") as file:
        data = file.read(MAX_LIST_BYTES)
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise BatchError(f"{path} is a workbook or an archive. {CURE}")
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Bytes of a legacy code page stay as they are, until `existing` finds the file they name.
    try:
        return data.decode(encoding, "surrogateescape")
    except UnicodeError:
        raise BatchError(f"{path} is not text. {CURE}") from None


def is_undecoded(text: str) -> bool:
    return bool(re.search("[\udc80-\udcff]", text))


def existing(folder: Path, cell: str) -> Path:
    """The file that a cell names, however its letters and separators were saved."""
    return next((path for path in _readings(folder, cell) if os.path.lexists(path)), folder / cell)


def _readings(folder: Path, cell: str) -> Iterator[Path]:
    yield folder / cell
    raw = cell.encode(errors="surrogateescape")
    legacy = [raw.decode(page, "replace") for page in CODE_PAGES] if is_undecoded(cell) else []
    for name in (cell, *legacy):
        for form in ("NFC", "NFD"):
            spelt = unicodedata.normalize(form, name).replace("\\", "/")
            yield folder / os.path.expanduser(spelt)  # noqa: PTH111 - Path raises for no such user
