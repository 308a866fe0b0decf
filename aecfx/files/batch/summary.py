"""The summary of a batch: a CSV file that is safe to open in a spreadsheet."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

from aecfx.files.batch.entry import Entry, Outcome
from aecfx.files.destination import staged
from aecfx.wording import printable

FIGURES = ("duration_s", "delay_ms", "drift_ppm", "erle_db", "x_realtime", "clipped_samples")
TITLES = ("mic", "ref", "output", "status", *FIGURES, "warnings", "error")
# Where a formula would start: in a cell, also for a spreadsheet that splits at semicolons.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@＝＋－＠])')


def is_summary(path: Path) -> bool:
    """Whether an earlier batch wrote this file."""
    header = ",".join(TITLES).encode()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(2 * len(header)).removeprefix(codecs.BOM_UTF8).rstrip() == header


def write_summary(path: Path, rows: Iterable[tuple[Entry, Outcome | None]]) -> None:
    """An entry without an outcome was not reached."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(TITLES)
    for entry, outcome in rows:
        figures = outcome.figures if outcome else {}
        cells = (
            str(entry.mic),
            " + ".join(map(str, entry.references)),
            str(entry.output) if figures else "",
            outcome.status if outcome else "pending",
            *(figures.get(name) for name in FIGURES),
            " ".join(figures.get("warnings", ())),
            outcome.error if outcome else "",
        )
        writer.writerow(_as_text(cell) if isinstance(cell, str) else cell for cell in cells)
    text = table.getvalue()
    with staged(path, force=True) as temporary:
        # Excel reads UTF-8 only after a byte-order mark.
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(cell: str) -> str:
    return _FORMULA.sub(r"\1'", printable(cell))
